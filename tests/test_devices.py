"""The number of devices is set when JAX starts, so the tests on two run in their own process."""

from pathlib import Path

import pytest

from tests.support import python


@pytest.mark.slow
def test_on_two_devices():
    env = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    path = Path(__file__).with_name("devices.py")
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", str(path), env=env)
    assert done.returncode == 0, done.stdout + done.stderr
