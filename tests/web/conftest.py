import os
import re
import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import expect, sync_playwright


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        give_up = pytest.fail if os.environ.get("PRIVANN_REQUIRE_BROWSER") else pytest.skip
        give_up("there is no chromium on PATH")
    expect.set_options(timeout=30_000)  # for a busy machine
    loopback_only = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=[loopback_only])
        yield chromium
        chromium.close()


@pytest.fixture
def device(browser):
    """A browser profile with storage of its own. Its pages are tabs."""
    with browser.new_context() as context:
        yield context


@pytest.fixture(scope="module")
def demo_url(browser, tmp_path_factory):
    """`privann demo --web` in an empty folder, which it must leave as it found it."""
    folder = tmp_path_factory.mktemp("demo")
    command = [sys.executable, "-m", "privann", "demo", "--web", "--port", "0"]
    environment = {**os.environ, "TMPDIR": str(folder)}
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+", demo.stdout.readline())[0]
        finally:
            demo.terminate()
    assert demo.returncode == 0
    assert not list(folder.iterdir())
