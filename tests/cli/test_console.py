import threading

from n2i.cli import console


def test_a_log_gets_the_time_left_while_the_job_says_nothing(monkeypatch, capsys):
    clock, spoke = [0.0], threading.Event()
    monkeypatch.setattr(console, "monotonic", lambda: clock[0])
    with console.Console() as log:
        log.say("Reading.")
        log.advance("Reconstructing", 0)
        monkeypatch.setattr(log, "say", lambda text: (print(text), spoke.set()))
        clock[0] = 2
        log.advance("Reconstructing", 0.02)
        clock[0] = 30
        assert spoke.wait(600)
    assert capsys.readouterr().out.splitlines()[1] == "Reconstructing: 2% after 0:00:30, 0:01:10 left"
