import gymnasium as gym
import numpy as np

import ccgym

env = gym.make("ccgym/SpringMass-v0")
controller = ccgym.make_controller("lqg", env.unwrapped.scenario)
observation, info = env.reset(seed=0)
controller.reset(seed=0)
cost, truncated = 0.0, False
while not truncated:
    observation, reward, terminated, truncated, info = env.step(controller.act(observation))
    cost += info["extra_cost"] - reward

gym.make("ccgym/LinearGaussian-v0", scenario="corner")
gym.make("ccgym/LinearGaussian-v0", A=[[1, 0.1], [0, 1]], B=[0, 0.1], covariance=0.01)
gym.make("ccgym/SpringMass-v0", steps=200, std=0.1)
gym.make("ccgym/SpringMassChain-v0", masses=20)
observation, info = env.reset(options={"x0": np.zeros(8)})

envs = gym.make_vec("ccgym/SpringMass-v0", num_envs=4096)
observations, infos = envs.reset(seed=0)
observations, rewards, terminated, truncated, infos = envs.step(np.zeros((4096, 3)))
share_broken = infos["cost"].mean()

env = gym.make("ccgym/Building-v0", render_mode="rgb_array")
env.reset(seed=0)
frame = env.render()  # 544 x 960 x 3 bytes
