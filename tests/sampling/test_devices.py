import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from models import assert_linear_posterior, linear_data

import jmmc

SCRIPT = """
import sys, jax
port, rank, folder = sys.argv[1:]
if port:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
else:
    jax.config.update("jax_num_cpu_devices", 2)
import jmmc, models
result = jmmc.fit(models.LINEAR, models.linear_data(), draws=50, progress=False)
result.save(f"{folder}/{rank}.nc")
"""


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.slow
def test_two_devices_give_the_exact_posterior_and_one_writer(processes, tmp_path):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = str(listener.getsockname()[1]) if processes == 2 else ""
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env["PYTHONPATH"] = os.pathsep.join(str(Path(__file__).parents[i]) for i in (1, 2))
    command = [sys.executable, "-c", SCRIPT, port]
    children = [subprocess.Popen([*command, str(i), tmp_path], env=env) for i in range(processes)]
    try:
        assert [child.wait(400) for child in children] == [0] * processes
    finally:
        for child in children:
            child.kill()
    assert os.listdir(tmp_path) == ["0.nc"]
    result = jmmc.load(tmp_path / "0.nc")
    assert (result.info["devices"], result.info["processes"]) == (2, processes)
    assert_linear_posterior(result, linear_data())
