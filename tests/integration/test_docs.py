"""Runs the Python snippets of each page, in order, in one namespace a page."""

import inspect
import re
import subprocess

import pytest

import tem_torch as tt

from manual import ROOT, TUTORIAL, printed_by, run_snippets, snippets

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_SNIPPETS = [page for page in PAGES if snippets(page.read_text("utf-8")) and page != TUTORIAL]


@pytest.mark.parametrize("page", WITH_SNIPPETS, ids=lambda page: page.name)
def test_snippets_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_snippets(page.name, page.read_text("utf-8"))


def test_the_tutorial_prints_what_it_shows_but_for_the_digits(tmp_path, monkeypatch):
    def words(text):
        return re.sub(r"-?\d[\d.,e+-]*", "0", text).split()

    monkeypatch.chdir(tmp_path)
    text = TUTORIAL.read_text("utf-8")
    assert list(map(words, printed_by(text))) == list(map(words, snippets(text, "text")))
    assert sorted(each.name for each in tmp_path.iterdir()) == re.findall(r"figures/(\S+png)", text)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "count"), [("8aa5965", 20), ("ac26a20", 26)])
def test_a_released_manuals_snippets_run_unchanged(release, count, tmp_path, monkeypatch):
    def git(*arguments):
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8")
        return done.stdout if done.returncode == 0 else pytest.skip("the git history is absent")

    def warnings_in(outputs):
        return {*re.findall(r"^\w+Warning", "\n".join(outputs), re.MULTILINE)}

    monkeypatch.chdir(tmp_path)
    pages = git("ls-tree", "--name-only", release, "README.md", "docs/").split()
    # That page's snippet uses hooks which it says may change.
    pages = [page for page in pages if page.endswith(".md") and page != "docs/architecture.md"]
    assert len(pages) == count
    for page in pages:
        text = git("show", f"{release}:{page}")
        if shown := warnings_in(snippets(text, "text")):
            assert warnings_in(printed_by(text)) == shown, page
        else:
            run_snippets(page, text)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_relative_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = [tt, *(value for name in tt.__all__ if inspect.ismodule(value := getattr(tt, name)))]
    names = {name for module in modules for name in module.__all__}
    assert {name for name in names if not re.search(rf"[`.]{name}\b", reference)} == set()
    generated = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert sorted(re.findall(r"^::: tem_torch\.(\w+)", generated, re.MULTILINE)) == sorted(
        tt.__all__
    )
