"""The manual, the packaging and a read-only install."""

import os
import re
import subprocess
import sys
import tomllib

import pytest
import yaml

import qrff_dask as qd
from qrff_dask.cli.flags import FILE_FLAGS
from qrff_dask.cli.main import main
from tests.manual import PAGES, ROOT, blocks
from workflows.benchmarks.startup import first_call_seconds, fresh_copy


def test_environment_yml_is_in_step_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    as_on_pypi = {
        name.replace("dask-core", "dask").replace("python-xxhash", "xxhash") for name in listed
    }
    assert as_on_pypi == {*project["dependencies"], f"python{project['requires-python']}", "pip"}
    assert project["version"] == qd.__version__


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path):
    """A page's Python as one script, and then its `qrff` commands, in one folder."""
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page, "python")), "utf-8")
    # As a notebook would run it: workers cannot import this script, and so do not run it again.
    command = [sys.executable, "-c", "exec(open('page.py', encoding='utf-8').read())"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    for commands in blocks(page, "console"):
        lines = "\n".join(re.findall(r"^\$ (.*)", commands, re.M))
        subprocess.run(
            ["sh", "-ec", lines], cwd=tmp_path, check=True, env=os.environ | {"PATH": path}
        )


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, (page.name, anchor)


def test_the_reference_has_every_public_name_and_flag():
    python, commands, files = (
        (ROOT / f"docs/{name}.md").read_text("utf-8")
        for name in ("python", "commands", "input-files")
    )
    assert [name for name in qd.__all__ if not re.search(rf"`(qd\.)?{name}\b", python)] == []
    flags, options = set(re.findall(r"--\w[\w-]*", commands)), set(re.findall(r"`(\w+)[`=]", files))
    real = {"--help"}
    for name, command in main.commands.items():
        assert re.search(rf"`qrff {name}\b", commands)
        for flag in (parameter.opts[-1] for parameter in command.params):
            about_files = flag[2:].replace("-", "_") in set(FILE_FLAGS) & options
            assert flag[0] != "-" or flag in flags or about_files, (name, flag)
            real.add(flag)
    assert flags <= real


def test_other_objects_private_members_are_used_rarely_and_with_a_reason():
    sources = [*ROOT.glob("qrff_dask/**/*.py"), *ROOT.glob("workflows/**/*.py")]
    notes = [
        note
        for path in sources
        for note in re.findall(r"noqa:.*SLF001(.*)", path.read_text("utf-8"))
    ]
    assert 0 < len(notes) <= 20
    assert [note for note in notes if len(note.split()) < 3] == []


@pytest.mark.slow
@pytest.mark.parametrize(("writable", "processes"), [(False, 1), (True, 2)])
def test_a_new_install_compiles(writable, processes, tmp_path):
    first_call_seconds(fresh_copy(tmp_path, writable), 4, processes)
    indexes, objects = (list(tmp_path.rglob(pattern)) for pattern in ("*.nbi", "*.nbc"))
    assert bool(indexes) == writable
    assert len(objects) == len(indexes)
