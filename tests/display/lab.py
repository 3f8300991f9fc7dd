"""A real JupyterLab on loopback, with headless Chromium in front of it."""

import json
import os
import secrets
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import nbformat
import pytest

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1150,1000"
)
_SETTINGS = {
    "@jupyterlab/apputils-extension:notification": {"fetchNews": "false", "checkForUpdates": False}
}
PATIENCE = 120  # Only a failing test waits this long.


def _programs():
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    driver = shutil.which("chromedriver")
    if not (browser and driver):
        reason = "needs chromium and chromedriver on PATH (Debian: chromium, chromium-driver)"
        (pytest.fail if os.environ.get("QRFF_REQUIRE_BROWSER") else pytest.skip)(reason)
    return browser, driver


class Lab:
    def __init__(self, browser, root):
        self.browser, self.root = browser, root

    def until(self, condition):
        from selenium.webdriver.support.wait import WebDriverWait

        return WebDriverWait(self.browser, PATIENCE, 0.1).until(lambda _: condition())

    def script(self, source, *arguments):
        return self.browser.execute_script(source, *arguments)

    def command(self, name, **arguments):
        self.script("jupyterapp.commands.execute(arguments[0], arguments[1])", name, arguments)

    def open(self, name, sources):
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
        notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
        nbformat.write(notebook, self.root / name)
        self.command("docmanager:open", path=name)
        status = "return jupyterapp.shell.currentWidget?.sessionContext?.session?.kernel?.status"
        self.until(lambda: self.script(status) == "idle")

    def cell(self, index):
        """Its prompt, and the text of each dashboard below it, as the page has them."""
        return self.script(
            """const cell = document.querySelectorAll('.jp-CodeCell')[arguments[0]];
            return [cell.querySelector('.jp-InputPrompt').textContent,
                    [...cell.querySelectorAll('.qrff-dashboard')].map(d => d.innerText)]""",
            index,
        )


@contextmanager
def jupyter_lab(folder):
    from selenium import webdriver

    binary, driver = _programs()
    root, token = folder / "root", secrets.token_hex(16)
    root.mkdir()
    for plugin, settings in _SETTINGS.items():
        path = folder / "settings" / f"{plugin.replace(':', '/')}.jupyterlab-settings"
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(settings))
    folders = {
        "JUPYTER_CONFIG_DIR": "config",
        "JUPYTER_DATA_DIR": "data",
        "JUPYTER_RUNTIME_DIR": "runtime",
        "JUPYTERLAB_SETTINGS_DIR": "settings",
        "JUPYTERLAB_WORKSPACES_DIR": "workspaces",
        "IPYTHONDIR": "ipython",
    }
    environment = os.environ | {name: str(folder / part) for name, part in folders.items()}
    command = [
        *(sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"),
        "--port=0",
        f"--IdentityProvider.token={token}",
        "--LabApp.expose_app_in_browser=True",
        "--LabApp.extension_manager=readonly",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in (*_FLAGS.split(), f"--user-data-dir={folder / 'profile'}"):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")

    with ExitStack() as stack:
        server = stack.enter_context(subprocess.Popen(command, cwd=root, env=environment))
        stack.callback(server.terminate)
        # Given the driver's path, Selenium does not start the manager that downloads one.
        browser = stack.enter_context(webdriver.Chrome(options, webdriver.ChromeService(driver)))
        lab = Lab(browser, root)
        found = lab.until(
            lambda: [
                p.read_text() for p in folder.glob("runtime/jpserver-*.json") if p.stat().st_size
            ]
        )
        browser.get(f"http://127.0.0.1:{json.loads(found[0])['port']}/lab?token={token}")
        lab.until(lambda: lab.script("return Boolean(window.jupyterapp)"))
        lab.script("return jupyterapp.restored.then(() => true)")
        yield lab
