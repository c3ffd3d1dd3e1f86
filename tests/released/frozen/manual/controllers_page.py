import ccgym

scenario = ccgym.load_scenario("spring-mass")
controller = ccgym.make_controller("allocation", scenario)
plan = controller.plan(scenario.x0)
assert plan.status == "optimal" and plan.cost < 2.385
u = controller.act(scenario.x0)

stuck = controller.plan([0, 0, 0, 30, 0, 0, 0, 0])
assert stuck.status == "infeasible"
label, step, amount = stuck.shortfalls[0]
