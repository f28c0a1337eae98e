"""The code in the README, the manual and the docstrings runs as written."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import pytest

import jaxdiff as jd

from .helpers import ROOT

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.xdist_group("docs")]

CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    path.name: "\n".join(blocks)
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := CODE.findall(path.read_text(encoding="utf-8")))
}


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs(page):
    namespace = {}
    exec(compile(PAGES[page], page, "exec"), namespace)
    assert namespace["jd"] is jd


def test_the_examples_in_docstrings_hold():
    outcomes = [
        doctest.testmod(
            importlib.import_module(module.name),
            extraglobs={"jax": jax, "jnp": jnp, "jd": jd},
        )
        for module in pkgutil.walk_packages(jd.__path__, "jaxdiff.")
    ]
    failed, attempted = map(sum, zip(*outcomes, strict=True))
    assert attempted > 0 and failed == 0


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: jaxdiff\.(\w+)$", reference, re.MULTILINE)) == set(
        jd.__all__
    )
