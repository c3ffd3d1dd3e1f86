import ccgym


def agent(observation):
    return 0.3 * (1.5 - observation)


results = ccgym.evaluate("corner", ["lqg", ("agent", agent)], episodes=50)
assert results.summary()["controllers"][1]["constraints"][0]["verdict"] == "broken"

import gymnasium as gym
import numpy as np

env = ccgym.SafetyFilter(gym.make("ccgym/Corner-v0"), controller="separation")
observation, info = env.reset(seed=0)
observation, reward, terminated, truncated, info = env.step(np.array([-1.0, -1.0]))
assert info["filtered"] and info["filtered_action"].min() > 0
