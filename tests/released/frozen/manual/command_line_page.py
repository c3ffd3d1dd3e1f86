import ccgym

controllers = ["lqg", ("damper", lambda x: -0.1 * x[4:7])]
results = ccgym.evaluate("spring-mass", controllers, episodes=50, out="first-run")
assert results["damper"].states.shape == (50, 21, 8)
assert ccgym.load_results("first-run").summary() == results.summary()

curve = ccgym.sweep("spring-mass-paper", ["lqg", "separation"], "risk", [0.05, 0.2], episodes=100)
cautious, bold = (point["separation"].costs.mean() for point in curve.results)
assert bold < cautious

found = ccgym.calibrate("spring-mass-paper", "separation", episodes=200)
assert found.status == "confirmed" and found.value > 0.1
