"""Every block of numeric module constants says where its values come from."""

import ast
import io
import tokenize

import pytest

from validation.paths import ROOT

ORIGINS = ("Paper:", "Standard:", "Fit:", "Data:", "Judgement:", "Design:")


def holds_a_number(node):
    """An index only picks a part of another value, and a click option holds no value, so neither counts."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "click.option":
        return False
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float, complex)
    if isinstance(node, ast.Subscript):
        return holds_a_number(node.value)
    return any(holds_a_number(child) for child in ast.iter_child_nodes(node))


def numeric_constants(source):
    """Yield each statement of a module that gives a number to a name in capitals, with those names."""
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value and holds_a_number(statement.value):
            targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
            nodes = (node for target in targets for node in ast.walk(target))
            yield statement, [node.id for node in nodes if isinstance(node, ast.Name) and node.id.isupper()]


def origin_lines(source):
    """Return the numbers of the comment lines that start with an origin, and say something after it."""
    numbers = set()
    for token in tokenize.generate_tokens(io.StringIO(source).readline):
        if token.type == tokenize.COMMENT and token.line.lstrip().startswith("#"):
            words = token.string.removeprefix("#").split()
            if len(words) > 1 and words[0] in ORIGINS:
                numbers.add(token.start[0])
    return numbers


def without_origin(source):
    """Return the line and the name of each numeric constant whose block has no origin. Blank lines end a block."""
    lines, origins, faults = source.split("\n"), origin_lines(source), []
    blanks = [0, *(number for number, line in enumerate(lines, 1) if not line.strip()), len(lines) + 1]
    for statement, names in numeric_constants(source):
        before = max(number for number in blanks if number < statement.lineno)
        after = min(number for number in blanks if number > statement.end_lineno)
        if origins.isdisjoint(range(before, after)):
            faults += [(statement.lineno, name) for name in names]
    return faults


def faults_under(root, pattern):
    """Return file:line:name for each constant without an origin."""
    modules = [module for path in root.glob(pattern) for module in (path.rglob("*.py") if path.is_dir() else [path])]
    assert modules, f"{pattern} matches no module"
    return [
        f"{module.relative_to(root).as_posix()}:{line}:{name}"
        for module in sorted(modules)
        for line, name in without_origin(module.read_text(encoding="utf-8"))
    ]


def test_every_block_of_numeric_constants_states_its_origin():
    faults = faults_under(ROOT, "qcstage")
    advice = f"The block of each of these constants needs a comment line that starts with one of {' '.join(ORIGINS)}"
    assert not faults, "\n".join([advice, *faults])


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("LIMIT_DB = 3.0", [(1, "LIMIT_DB")]),
        ("# Rain is seldom brighter.\n_HAIL_DBZ: float = 55\n", [(2, "_HAIL_DBZ")]),
        ("LOW_M, HIGH_M = -1, 2\n", [(1, "LOW_M"), (1, "HIGH_M")]),
        ("FACTORS = {\n    'S': np.array([2.5e-6]).T,\n}\n", [(1, "FACTORS")]),
        ("WEEK_S = 7 * DAY_S\n", [(1, "WEEK_S")]),
        ("# Paper: Chu et al. 2019.\nA = 1\n\nB = 2\n", [(4, "B")]),
        ("A = 1\n\n# Paper: Chu et al. 2019.\nB = 2\n", [(1, "A")]),
        ("# Paper:\nA = 1\n", [(2, "A")]),
        ("# Guess: it seemed right.\nA = 1\n", [(2, "A")]),
        ("# This is no Paper: it only holds the word.\nA = 1\n", [(2, "A")]),
        ("A = 1  # Paper: Chu et al. 2019.\n", [(1, "A")]),
        ('A = 1\n"""\n# Paper: Chu et al. 2019.\n"""\n', [(1, "A")]),
    ],
)
def test_a_constant_without_an_origin_is_found(source, expected):
    assert without_origin(source) == expected


@pytest.mark.parametrize(
    "source",
    [
        "# Rain is seldom brighter.\n# Judgement: a reason.\nA = 1\n# Another limit.\nB, C = 2, 3\n",
        "# Fit: a script.\nTABLE = {\n    'S': 1,\n\n    'C': 2,\n}\n",
        "NAME, IS_ON = 'sun', True\n",
        "AZIMUTH = POINTING[0]\n",
        "JOBS = click.option('--jobs', type=click.IntRange(1))\n",
        "Limits = Annotated[list[float], Field(min_length=2)]\n",
        "def loss_db():\n    LOCAL = 1\n",
    ],
)
def test_a_stated_origin_and_what_is_no_numeric_constant_pass(source):
    assert without_origin(source) == []


def test_a_fault_names_its_file_line_and_constant(tmp_path):
    (tmp_path / "package/inner").mkdir(parents=True)
    (tmp_path / "package/inner/limits.py").write_text('"""Limits."""\n\nHAIL_DBZ = 55.0\n', encoding="utf-8")
    assert faults_under(tmp_path, "package") == ["package/inner/limits.py:3:HAIL_DBZ"]
