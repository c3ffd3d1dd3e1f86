"""Three controllers of ccgym 0.1.0, as the plugin of someone who will never update it."""

import ccgym
from released_plugins.allocation import Allocation
from released_plugins.saturated import Saturated
from released_plugins.tube import Tube


@ccgym.hookimpl
def ccgym_add_controllers():
    return {"released-allocation": Allocation, "released-tube": Tube, "released-saturated": Saturated}
