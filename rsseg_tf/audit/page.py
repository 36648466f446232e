"""python -m rsseg_tf.audit.page > docs/findings.md"""

from rsseg_tf.support.findings.codes import CODES, Code

_INTRODUCTION = """# Findings

Where one reading of the input is right, a command takes it and prints a *note*. Where the result
may well be wrong, it *stops* with status 2 before writing anything. A batch skips only that scene.
Large scenes are checked in samples, which can miss a small fault.

If you have checked the input, pass `--silence CODE` or list the code under `silence:` in the
dataset file. The command goes on, and its output records the stop. A silenced note is dropped.
"""


def _row(name: str, code: Code) -> str:
    return f"| `{name}` | {code.meaning}{'' if code.can_silence else ' It cannot be silenced.'} |\n"


def page() -> str:
    parts = [_INTRODUCTION]
    for level in ("stop", "note"):
        rows = "".join(_row(name, own) for name, own in CODES.items() if own.level == level)
        parts.append(f"## {level.title()}s\n\n| Code | Meaning |\n|---|---|\n{rows}")
    return "\n".join(parts)


if __name__ == "__main__":
    print(page(), end="")
