"""Devices are fixed when JAX starts, so each test runs this file as a program."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.testing import assert_allclose, assert_array_equal

import jorsl
from jorsl.sweeps import shard
from jorsl.sweeps.sweep import sweep


def results(rates, mesh=None):
    x = np.random.default_rng(0).uniform(-1, 1, (30, 3)).astype(np.float32)
    network = jorsl.Network(lambda key, x, y: jnp.zeros((2, 3)), jnp.matmul)
    build = lambda rate: jorsl.learner(network, optax.sgd(rate))
    result = sweep(
        build, x, x[:, :2] / 2, seeds=1, axes={"rate": rates}, mesh=mesh, keep="running_mse", stride=7
    )
    return result.running_mse


def in_two_processes(address, number):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address, 2, int(number), coordinator_bind_address=address, initialization_timeout=60
    )
    mesh, rates = jax.make_mesh((2, 2), ("a", "b")), np.linspace(0.1, 0.7, 7)
    expected = results(rates)

    taken, run = [], shard.Worker.run
    shard.Worker.run = lambda self, device, runs, *rest: (
        taken.extend(runs),
        run(self, device, runs, *rest),
    )
    assert_array_equal(results(rates, mesh), expected)
    assert sorted(taken) == [[0, 1, 2, 3], [4, 5, 6]][int(number)]
    # One run leaves the second process with nothing to do.
    assert_array_equal(results(rates[:1], mesh), expected[:1])
    jax.distributed.shutdown()


def under_jit():
    jax.config.update("jax_num_cpu_devices", 3)
    mesh, rates = jax.make_mesh((3,), ("a",)), np.linspace(0.1, 0.7, 7)
    sharded = jax.jit(lambda rates: results(rates, mesh)).lower(rates).compile()
    assert "f32[3,2,3]" in sharded.as_text(), "each device should hold the weights of three runs"
    expected = results(rates)
    assert_allclose(sharded(rates), expected, rtol=1e-5)
    with jax.set_mesh(mesh):
        assert_array_equal(results(rates, mesh), expected)


def launch(*commands):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"}
    start = lambda command: subprocess.Popen([sys.executable, __file__, *command], env=environment)
    processes = list(map(start, commands))
    try:
        return [process.wait(timeout=180) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_share_the_runs_and_each_gets_every_result():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    assert launch(*(["in_two_processes", address, number] for number in "01")) == [0, 0]


def test_a_mesh_shards_the_runs_under_jit():
    assert launch(["under_jit"]) == [0]


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
