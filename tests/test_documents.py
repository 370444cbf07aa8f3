"""Runs the Python in the README and the tutorial, and checks the API page and the links."""

import inspect
import re
import sys

import pytest

from tests.helpers import ROOT, execute, run_page

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_an_empty_folder")]


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_code_of_a_page(page, tmp_path):
    assert run_page(page)["best"].converged and (tmp_path / "out" / "report.html").exists()


def test_a_second_run_of_the_readme_compiles_no_kernel(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    assert "tune_cpu" not in code
    exec(code, {})
    forbidding = "import lyapjax.compiling.kernels as k; k.compile_tuned = None\n"
    done = execute([sys.executable, "-c", forbidding + code], tmp_path)
    assert done.returncode == 0 and "Transfer(energy, 40 days" in done.stdout, done.stderr


def test_the_api_page_lists_what_is_public():
    import lyapjax

    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in lyapjax.__all__ if f"`{name}" not in page] == []


def test_the_api_page_gives_each_functions_arguments():
    import lyapjax

    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in filter(str.islower, lyapjax.__all__):
        actual = inspect.getfullargspec(getattr(lyapjax, name))
        keywords = [*actual.kwonlyargs, *["SIZE"] * bool(actual.varkw)]
        shown = re.search(rf"`{name}\((.*?)\)`", page)[1]
        listed = re.sub(r"=(\(.*?\)|[^,]*)", "", shown)
        assert listed == ", ".join([*actual.args, *["*"] * bool(keywords), *keywords]), name


def test_each_public_docstring_names_every_argument():
    import lyapjax

    missing = {}
    for name in lyapjax.__all__:
        value = getattr(lyapjax, name)
        is_made_by_users = inspect.isclass(value) and f"`{name}(" in (
            ROOT / "docs" / "api.md"
        ).read_text("utf-8")
        if inspect.isfunction(value) or is_made_by_users:
            words = set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", value.__doc__))))
            missing[name] = set(inspect.signature(value).parameters) - words - {"size"}
    assert {name: own for name, own in missing.items() if own} == {}


def test_every_link_of_the_manual_leads_to_a_file_and_a_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    broken = []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, name, anchor))
    assert broken == []
