"""Which mode W&B would run in. No run starts here, so nothing is sent anywhere."""

import pytest
import wandb

from n2i.training.runs.tracking import wandb_mode

SERVER = "127.0.0.1:9"


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("NETRC")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path / "config"))
    write_setting(tmp_path / "config", f"base_url = http://{SERVER}")
    wandb.teardown()  # it reads its settings once
    yield tmp_path
    wandb.teardown()


def write_setting(folder, line):
    folder.mkdir()
    (folder / "settings").write_text(f"[default]\n{line}\n")


def log_in(path, host=f"machine {SERVER}"):
    path.write_text(f"{host}\n  login user\n  password {'0' * 40}\n")


@pytest.mark.parametrize(
    ("name", "host", "mode"),
    [
        (".netrc", f"machine {SERVER}", "online"),
        ("_netrc", f"machine {SERVER}", "online"),
        (".netrc", "default", "online"),
        (".netrc", "machine 127.0.0.1:8", "offline"),
    ],
)
def test_only_a_login_to_the_chosen_server_puts_a_run_online(home, name, host, mode):
    log_in(home / name, host)
    assert wandb_mode() == mode


@pytest.mark.parametrize("mode", ["offline", "disabled"])
def test_what_the_wandb_command_has_set_holds_for_a_user_who_is_logged_in(home, mode):
    log_in(home / ".netrc")
    write_setting(home / "wandb", f"mode = {mode}")  # as `wandb offline` and `wandb disabled` write it
    assert wandb_mode() == mode
