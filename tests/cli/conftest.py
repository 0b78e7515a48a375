import json

import pytest

from jaxvr._cli import cache
from jaxvr._cli import main as cli


@pytest.fixture
def jaxvr(tmp_path, monkeypatch, capfd):
    """Runs a command in an empty folder. Its standard error is left in `jaxvr.notes`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "keep_compilations", lambda: None)

    def run(command, status=0):
        assert cli.main(command.split()) == status, capfd.readouterr()
        out, run.notes = capfd.readouterr()
        if status == cli.BAD_INPUT:
            return run.notes
        return json.loads(out)["estimates"] if "--json" in command else out

    return run
