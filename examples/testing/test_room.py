"""Run with `pytest`, `pytest --mesh=virtual`, or `pytest --mesh=boards` and five of --mesh-port."""


def test_rides_out_loss(mesh):
    network = mesh("fieldmesh.toml", loss=0.2, seed=1)
    run = network.run(epochs=3)
    assert run.error < 1e-3
    assert run.airtime_s.max() < 2


def test_a_hot_sensor_raises_its_alarm(mesh):
    network = mesh("fieldmesh.toml")
    network.feed({"desk": 25.0})
    run = network.run()
    assert run.values["alarm"][0].tolist() == [node == "desk" for node in run.nodes]
    assert run.converge_s < 30


def test_the_others_go_on_without_a_silent_node(mesh):
    network = mesh("fieldmesh.toml")
    network.fault("silence", node="desk")
    network.wait(epochs=2)
    run = network.run()
    assert (run.mark("desk"), run.mark("door")) == ("left out", "settled")

    network.heal()
    network.wait(epochs=3)
    assert network.run().settled.all()


def test_nothing_is_wrong_unmarked_under_a_schedule(mesh):
    run = mesh("fieldmesh.toml", faults="faults.toml").run(epochs=5)
    assert run.wrong == 0
    assert run.settled[-1].all()
