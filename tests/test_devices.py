"""The number of devices is set when JAX starts, so the tests on two run in their own process."""

from pathlib import Path

import pytest

from tests.support import python


@pytest.mark.slow
@pytest.mark.jax_version
def test_on_two_devices(pytestconfig):
    env = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    path = Path(__file__).with_name("devices.py")
    marks = "jax_version" * (pytestconfig.getoption("markexpr") == "jax_version")
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", marks, str(path), env=env)
    assert done.returncode == 0, done.stdout + done.stderr
