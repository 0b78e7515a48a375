"""Real processes, on loopback."""

import json
import signal
import socket
import time

import pytest

import jaxvr as vr
from tests.helpers import finish, start_python

ON_DEVICES = """
import json, jaxvr as vr
runs = [
    (vr.zoo.mm1(), dict(method=vr.MultipleEstimates(2), stop=vr.Cycles(40))),
    (vr.zoo.tandem(2, 0.5), dict(method=vr.Crude(), stop=vr.Steps(500))),
]
found = [[vr.estimate(*p, replications=1001, devices=n, **o) for p, o in runs] for n in (1, 2, 3)]
print(json.dumps([[x for e in row for x in (e.value, e.stderr, e.steps)] for row in found]))
"""
ON_THE_SECOND = """
import jax, jaxvr as vr
from jax._src import compiler

used, compile_it = set(), compiler.compile_or_get_cached
def noting(backend, computation, devices, *more, **options):
    used.update(device.id for device in devices.flat)
    return compile_it(backend, computation, devices, *more, **options)
compiler.compile_or_get_cached = noting
line, brief = vr.zoo.tandem(2, 0.5), dict(stop=vr.Steps(200), devices="cpu:1")
vr.estimate(*line, method=vr.PoissonControl(vr.Neural(4, 1, 20)), **brief)
vr.estimate(*vr.zoo.mm1(), method=vr.Smoothing(3), **brief)
vr.gradient(vr.zoo.mm1, 0.5, **brief)
vr.sweep(vr.zoo.mm1, [0.4, 0.5], **brief)
print(sorted(used))
"""
ENDLESS = """
import pathlib, sys, jax, jaxvr as vr

address, index, running = sys.argv[1:]
jax.distributed.initialize(
    address, 2, int(index), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
def reward(x, args):
    pathlib.Path(running).touch()
    return x[0]
vr.estimate(vr.zoo.tandem(2).model, reward, method=vr.Crude(), stop=vr.Steps(10**12))
"""
COMMAND = ["-m", "jaxvr", "estimate", "zoo:mm1", "--replications", "1001", "--json"]


def numbers(output):
    found = json.loads(output)["estimates"]["reward"]
    return [found[name] for name in ("value", "stderr", "steps")]


def in_this_process(steps, **options):
    found = vr.estimate(*vr.zoo.mm1(), stop=vr.Steps(steps), replications=1001, **options)
    return pytest.approx([found.value, found.stderr, found.steps], rel=1e-12)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def two_processes(*arguments, model="zoo:mm1", devices=(1, 1)):
    address = free_address()
    place = ["--coordinator", address, "--num-processes", 2, "--process-id"]
    command = [model if word == "zoo:mm1" else word for word in COMMAND]
    flags = [f"--xla_force_host_platform_device_count={count}" for count in devices]
    return [start_python(*command, *arguments, *place, i, XLA_FLAGS=flags[i]) for i in (0, 1)]


def wait_for(condition, process):
    deadline = time.monotonic() + 180
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, (
            process.kill() or process.communicate()
        )
        time.sleep(0.02)


def test_one_two_and_three_devices_agree():
    process = start_python(
        "-c", ON_DEVICES, XLA_FLAGS="--xla_force_host_platform_device_count=3", JAX_PLATFORMS="cpu"
    )
    one, two, three = json.loads(finish(process)[0])
    assert two == pytest.approx(one, rel=1e-12) and three == pytest.approx(one, rel=1e-12)


def test_every_program_runs_on_the_chosen_device():
    flags = "--xla_force_host_platform_device_count=2"
    process = start_python("-c", ON_THE_SECOND, XLA_FLAGS=flags, JAX_PLATFORMS="cpu")
    assert json.loads(finish(process)[0]) == [1]


@pytest.mark.parametrize(
    ("analysis", "devices"), [(vr.Regenerative, (1, 1)), (vr.Replications, (2, 1))]
)
def test_two_processes_agree_with_one(analysis, devices):
    flags = ["--method", "multiple:2", "--steps", 700, "--analysis", analysis.__name__.lower()]
    processes = two_processes(*flags, devices=devices)
    try:
        outputs = [finish(process)[0] for process in processes]
    finally:
        processes[1].kill()
    assert numbers(outputs[0]) == in_this_process(
        700, method=vr.MultipleEstimates(2), analysis=analysis()
    )
    assert outputs[1] == ""


def test_hosts_agree_on_the_warm_up_and_resume_from_one_hosts_checkpoint(tmp_path):
    line, file = vr.zoo.tandem(2, 0.7), tmp_path / "run.npz"
    options = {"method": vr.Crude(), "analysis": vr.Replications(), "replications": 1001}
    vr.estimate(*line, stop=vr.Steps(300), checkpoint=file, **options)
    alone = vr.estimate(*line, stop=vr.Steps(50_000), **options)
    flags = ["--method", "crude", "--analysis", "replications", "--steps", 50_000]
    processes = two_processes(*flags, "--checkpoint", file, model="zoo:tandem,stations=2,load=0.7")
    try:
        output = [finish(process)[0] for process in processes][0]
    finally:
        processes[1].kill()
    assert numbers(output) == pytest.approx([alone.value, alone.stderr, alone.steps], rel=1e-12)


def test_sigterm_ends_every_host_of_a_job_with_no_checkpoint(tmp_path):
    address = free_address()
    processes = [start_python("-c", ENDLESS, address, i, tmp_path / str(i)) for i in (0, 1)]
    try:
        wait_for((tmp_path / "1").exists, processes[1])
        processes[1].send_signal(signal.SIGTERM)
        for process in processes:
            finish(process, 128 + signal.SIGTERM)
    finally:
        for process in processes:
            process.kill()


def test_a_lost_process_ends_the_run_with_an_error(tmp_path):
    file = tmp_path / "run.npz"
    leader, other = two_processes("--method", "crude", "--steps", 1e12, "--checkpoint", file)
    try:
        wait_for(file.exists, leader)
    finally:
        other.kill()
        other.communicate()
        output, errors = finish(leader, None)
    assert leader.returncode not in (0, 3) and not output and "lost" in errors


@pytest.mark.parametrize(
    ("ending", "analysis"), [(signal.SIGKILL, vr.Replications), (signal.SIGTERM, vr.Regenerative)]
)
def test_a_killed_run_resumes_to_the_same_result(tmp_path, ending, analysis):
    file, steps = tmp_path / "run.npz", 600_000
    often = (
        "from jaxvr._storage import checkpoint as c; c._EVERY_SECONDS = 0.2; import jaxvr.__main__"
    )
    arguments = [
        "--method",
        "multiple:1",
        "--steps",
        steps,
        "--analysis",
        analysis.__name__.lower(),
        "--checkpoint",
        file,
    ]
    process = start_python("-c", often, *COMMAND[2:], *arguments)
    try:
        wait_for(file.exists, process)
        for _ in range(2):
            written = file.stat().st_mtime_ns
            wait_for(lambda: file.stat().st_mtime_ns != written, process)  # noqa: B023
    finally:
        process.send_signal(ending)
    finish(process, -ending if ending == signal.SIGKILL else 128 + ending)
    resumed = start_python(
        *COMMAND, *arguments, XLA_FLAGS="--xla_force_host_platform_device_count=2"
    )
    assert numbers(finish(resumed)[0]) == in_this_process(
        steps, method=vr.MultipleEstimates(1), analysis=analysis()
    )
