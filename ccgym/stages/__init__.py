"""The stage form. Each scenario key is translated here, once, and nothing after this folder knows the key."""
