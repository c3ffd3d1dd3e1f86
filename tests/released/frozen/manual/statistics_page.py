import ccgym

results = ccgym.evaluate("spring-mass-paper", ["lqg", "separation"], episodes=1000, seed=0)
lqg, separation = results.summary()["controllers"]
assert lqg["constraints"][0]["verdict"] == "broken"
assert separation["constraints"][0]["verdict"] == "held"
assert separation["cost_difference"]["low"] > 0  # what holding it costs
