"""Arrays and a condition in; a policy and a status out. Nothing here knows a scenario or an episode."""
