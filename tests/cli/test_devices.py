import dataclasses

import jaxvr as vr
from jaxvr._cli import devices
from jaxvr._engine.team import Team
from tests.helpers import finish, start_python


def test_the_check_confirms_agreement_and_sees_a_device_that_errs(jaxvr, monkeypatch):
    chain = {"finite chain": devices._cases()["finite chain"]}
    monkeypatch.setattr(devices, "_cases", lambda: chain)
    monkeypatch.setattr(devices, "_speed", lambda *_: 1.0)
    assert "All agree." in jaxvr("devices --check")

    def erring(*problem, **options):
        found, error = estimate(*problem, **options), 1e-6 * (not Team().on_cpu)
        return dataclasses.replace(found, value=found.value + error)

    estimate = vr.estimate
    monkeypatch.setattr(vr, "estimate", erring)
    text, all_agree = devices.check(None)
    assert "DISAGREE" in text and not all_agree


def test_a_truncated_entry_in_the_compilation_cache_heals(tmp_path):
    def run():
        command = ["-m", "jaxvr", "estimate", "zoo:mm1", "--method", "crude", "--steps", 200]
        return finish(start_python(*command, XDG_CACHE_HOME=str(tmp_path)))[1]

    run()
    sizes = {entry: entry.stat().st_size for entry in tmp_path.glob("jaxvr/*-cache")}
    for entry, size in sizes.items():
        entry.write_bytes(entry.read_bytes()[: size // 2])
    assert sizes and "cache" not in run()
    assert all(entry.stat().st_size > 0.9 * size for entry, size in sizes.items())
