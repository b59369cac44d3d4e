"""The table of rules follows the package, and its command measures what it says."""

import ast
import importlib
import sys
from pathlib import Path

import pytest

import tmap_gpu
from benchmarks.rules.kinds import KINDS

from .test_docs import output

pytestmark = pytest.mark.skipif(sys.version_info < (3, 11), reason="the rules are read with tomllib")
ROOT = Path(tmap_gpu.__file__).parents[1]


def test_every_rule_can_be_switched_off_and_is_on_the_page():
    rules = importlib.import_module("benchmarks.rules.table").read(ROOT / "benchmarks/rules/rules.toml")
    page = (ROOT / "docs/rules.md").read_text()
    assert len(rules) == page.count("\n| **") > 0
    for rule in rules:
        ast.parse(rule.switched_off((ROOT / "tmap_gpu" / rule.file).read_text()))
        assert set() < {*rule.kinds, *rule.gpu_kinds} <= set(KINDS), rule.name
        assert f"**{rule.name}.** {' '.join(rule.reason.split())}" in page


@pytest.mark.slow
def test_a_rule_is_measured_in_a_copy_of_the_package(machine, tmp_path):
    flags = "--only", "tiny matrix", "--device", "emulator", "--seeds", "1"
    printed = output(tmp_path, "-m", "benchmarks.rules", *flags)
    assert float(printed.split()[-1]) > 1.2
