"""An interior-point solver whose time grows linearly with the horizon. docs/stagewise.md derives it."""
