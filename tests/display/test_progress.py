import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import qrff_dask as qd
from qrff_dask.engine.events import Stage


def work(name="encode"):
    with Stage(name, 5000) as stage:
        for _ in range(5000):
            stage.advance(1)


def test_a_function_gets_every_event_inside_the_block():
    events = []
    with qd.progress(events.append):
        work()
    work()
    assert [event.done for event in events] == [*range(5001), 5000]
    assert events[-1].state == "done"


def test_a_plain_call_holds_until_the_next():
    events = []
    with qd.progress("auto"):
        qd.progress(events.append)
        work("first")
        with qd.progress(False):
            work("hidden")
        work("last")
    assert {event.stage for event in events} == {"first", "last"}


@pytest.mark.parametrize("how", [True, None, 0, "bars", ["terminal"], "notebook"])
def test_a_wrong_choice_names_a_right_one(how):
    with pytest.raises(qd.InputError, match="'terminal'"):
        qd.progress(how)


def test_silence_by_default_in_other_threads_and_when_switched_off(no_delay, capsys, monkeypatch):
    work()
    with qd.progress("terminal"):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(work).result()
        monkeypatch.setenv("QRFF_PROGRESS", "off")
        work()
    assert capsys.readouterr() == ("", "")


def test_a_pipe_gets_few_plain_lines(no_delay, capsys, monkeypatch):
    monkeypatch.setattr("qrff_dask.display.terminal._LINE_SECONDS", 1e6)
    with qd.progress("terminal"):
        work()
    out, err = capsys.readouterr()
    assert not out
    assert "\x1b" not in err
    assert len(err.splitlines()) <= 2
    assert err.splitlines()[-1].startswith("encode: 5,000 rows")


def test_short_stages_print_nothing(capsys, monkeypatch):
    monkeypatch.setattr("qrff_dask.display.progress._DELAY_SECONDS", 1e6)
    with qd.progress("terminal"):
        work()
    assert not capsys.readouterr().err


def test_a_failed_stage_gives_the_terminal_back(no_delay, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    stream, threads = sys.stderr, set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt), qd.progress("terminal"), Stage("encode", 10):
        raise KeyboardInterrupt
    err = capsys.readouterr().err
    assert "failed after" in err
    assert err.rindex("\x1b[?25h") > err.rindex("\x1b[?25l")
    assert sys.stderr is stream
    assert set(threading.enumerate()) <= threads


@pytest.mark.slow
def test_importing_the_package_stays_light():
    heavy = "{'numpy', 'dask', 'rich', 'IPython'} & set(sys.modules)"
    code = f"import sys, qrff_dask, qrff_dask.cli.main; print({heavy})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
