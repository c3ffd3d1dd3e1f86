import ccgym
from ccgym import plots

results = ccgym.evaluate("spring-mass-paper", ["lqg", "separation"], episodes=200)
plots.cost_against_risk(results).savefig("tradeoff.pdf")  # or .png, .svg
latex = plots.table(results, "latex")

import matplotlib.pyplot as plt

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plots.trajectories(results, "u1", ax=left)  # one variable, with the controllers overlaid
plots.violations(results, controllers=["separation"], ax=right)
figure.savefig("two.svg")
plt.close(figure)
