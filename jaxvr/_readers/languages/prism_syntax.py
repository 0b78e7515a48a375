"""PRISM's models and properties as nested tuples. In an expression a name is `("name", text)`."""

import functools
import re
from typing import Any

import lark

from jaxvr._errors import ModelError
from jaxvr._readers.languages.expressions import MOST_DEPTH

_GRAMMAR = r"""
model: (kind | constant | formula | label | shared | module | renamed | rewards | initial)*
!kind: "ctmc" | "stochastic" | "dtmc" | "probabilistic"
constant: "const" [sort] NAME ["=" expression] ";" | old_sort NAME ["=" expression] ";"
!sort: "int" | "double" | "bool"
!old_sort: "rate" | "prob"
formula: "formula" NAME "=" expression ";"
label: "label" TEXT "=" expression ";"
shared: "global" variable
module: "module" NAME (variable | command)* "endmodule"
renamed: "module" NAME "=" NAME "[" renaming ("," renaming)* "]" "endmodule"
renaming: NAME "=" NAME
variable: NAME ":" (span | plain) ["init" expression] ";"
span: "[" expression ".." expression "]"
!plain: "bool" | "int"
command: OPEN [NAME] "]" expression "->" (sure | branch ("+" branch)*) ";"
sure: update
branch: expression ":" update
update: "true" | assignment ("&" assignment)*
assignment: "(" PRIMED "=" expression ")"
rewards: "rewards" [TEXT] earning* "endrewards"
earning: [action] expression ":" expression ";"
action: OPEN [NAME] "]"
initial: "init" expression "endinit"

properties: (constant | formula | label | property ";"?)*
property: [TEXT ":"] (steady | chance | reward)
steady: "S" "=" "?" OPEN expression "]"
chance: "P" "=" "?" OPEN (eventually | always | until) "]"
eventually: "F" [window] expression
always: "G" [window] expression
until: expression "U" [window] expression
window: (ORDER | EQUALS) time | OPEN expression "," expression "]"
?time: number | name | "(" expression ")" | time TIMES (number | name) -> scaled
reward: "R" ["{" (TEXT | number) "}"] "=" "?" OPEN earned "]"
!earned: "S" | "F" expression | "C" ORDER expression | "I" EQUALS expression

?expression: implied | implied "?" implied ":" expression -> choice
?implied: same | implied "=>" same -> implies
?same: either | same "<=>" either -> iff
?either: both ("|" both)*
?both: negation ("&" negation)*
?negation: equality | "!" negation -> no
?equality: order | equality (EQUALS | UNEQUAL) order -> compare
?order: total | order ORDER total -> compare
?total: product ((PLUS | MINUS) product)*
?product: signed | product TIMES signed -> scaled
?signed: power | MINUS signed -> negative
?power: atom | atom "^" signed -> raised
?atom: number | name | truth | "(" expression ")" | TEXT -> quoted
     | NAME "(" expression ("," expression)* ")" -> call
number: NUMBER
name: NAME
!truth: "true" | "false"

OPEN: "["
EQUALS: "="
UNEQUAL: "!="
PLUS: "+"
MINUS: "-"
TIMES: "*" | "/"
ORDER: /<=(?!>)|>=|<(?!=)|>/
PRIMED.2: /[A-Za-z_][A-Za-z_0-9]*'/
NAME: /[A-Za-z_][A-Za-z_0-9]*/
NUMBER: /([0-9]*\.)?[0-9]+([eE][-+]?[0-9]+)?/
TEXT: /"[^"\n]*"/
%ignore /\s+|\/\/[^\n]*|\/\*(.|\n)*?\*\//
"""
_NOT_CODE = re.compile(r'//[^\n]*|"[^"\n]*"')
_ONLY_CHAINS = "Only ctmc and dtmc models are: fix a policy in the guards, and change the type."
_OPERATOR = r"\b[PSR](\s*\{[^}]*\})?\s*(=\s*\?|[<>]=?[^][]*)\s*\["
_UNSUPPORTED = {
    "model": {
        r"\b(mdp|nondeterministic|pomdp|smg|csg|lts)\b": (
            f"MDPs and games are not supported. {_ONLY_CHAINS}"
        ),
        r"\b(pta|popta|clock|invariant|ma)\b": (
            f"Timed and Markov automata are not supported. {_ONLY_CHAINS}"
        ),
        r"\bendsystem\b": "system ... endsystem is not supported. Rename the actions in its place.",
        r"->\s*\[": "Intervals of probabilities are not supported. Give each one number.",
    },
    "properties": {
        r"\[[^]]*"
        + _OPERATOR: "Nested properties are not supported. Define the inner one as a label.",
        r"\bfilter\s*\(|\]\s*\{": (
            "Filters are not supported. Set the state with init in the model."
        ),
        r"\b[PSR](\{[^}]*\})?(min|max)\b": (
            "min and max are for MDPs, which are not supported. Leave them out."
        ),
        r"\b[PSR](\s*\{[^}]*\})?\s*[<>]": (
            "A threshold is not supported. Ask =? and compare the interval."
        ),
        r"\bC\s*\]": "Total rewards are not supported. Use C<=t, or F with the final states.",
        r"\[\s*X\b|\b[FG]\s*\(?\s*[FGX]\b|\sW\b|\b[AE]\s*\[|\bmulti\b": (
            "Of the path operators only one F, G or U is supported."
        ),
    },
}


def _tagged(tag: str) -> Any:
    return lambda self, parts: (tag, *parts)


class _Tuples(lark.Transformer):
    model = properties = update = tuple
    renaming = assignment = branch = earning = tuple
    constant, formula, label, shared, module = map(
        _tagged, ("constant", "formula", "label", "global", "module")
    )
    renamed, variable, rewards, initial, property = map(
        _tagged, ("renamed", "variable", "rewards", "init", "property")
    )
    steady, reward, until, span, call = map(_tagged, ("S", "R", "U", "span", "call"))
    choice, iff, either, both, no, raised, quoted, implies = map(
        _tagged, ("?", "<=>", "|", "&", "!", "^", "label", "=>")
    )
    eventually, always, kind, name, earned = map(_tagged, ("F", "G", "kind", "name", "earned"))

    def chance(self, parts: list) -> tuple:
        return parts[1]

    def sort(self, parts: list) -> str:
        return str(parts[0])

    plain = sort

    def old_sort(self, parts: list) -> str:
        return "double"

    def command(self, parts: list) -> tuple:
        return ("command", parts[0].line, str(parts[1] or ""), parts[2], tuple(parts[3:]))

    def action(self, parts: list) -> str:
        return str(parts[1] or "")

    def sure(self, parts: list) -> tuple:
        return ("number", 1), parts[0]

    def window(self, parts: list) -> tuple:
        return tuple(parts)

    def compare(self, parts: list) -> tuple:
        return (str(parts[1]), parts[0], parts[2])

    scaled = compare

    def total(self, parts: list) -> tuple:
        signed = zip(parts[1::2], parts[2::2], strict=True)
        return ("+", parts[0], *(term if sign == "+" else ("neg", term) for sign, term in signed))

    def negative(self, parts: list) -> tuple:
        return ("neg", parts[1])

    def number(self, parts: list) -> tuple:
        (text,) = parts
        return ("number", int(text) if text.isdigit() and len(text) < 10 else float(text))

    def truth(self, parts: list) -> tuple:
        return ("number", parts[0] == "true")


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(
        _GRAMMAR, start=["model", "properties", "expression"], parser="lalr", transformer=_Tuples()
    )


@functools.lru_cache(16)
def parse(text: str, start: str) -> Any:
    """`start` is "model", "properties" or "expression"."""
    code, depth = _NOT_CODE.sub("", text), 0
    for bracket in re.findall(r"[()]", code):
        depth += 1 if bracket == "(" else -1
        if depth > MOST_DEPTH:
            raise ModelError(
                f"Brackets are nested more than {MOST_DEPTH} deep, which is the limit."
            )
    try:
        return _parser().parse(text, start=start)
    except lark.UnexpectedInput as error:
        lines = text.split("\n")
        line, column = (error.line, error.column) if (error.line or 0) > 0 else (len(lines), 1)
        where, own = f"Line {line}, column {column}", _NOT_CODE.sub("", lines[line - 1])[:2000]
        own += " endsystem" * bool(re.match(r"\s*system\b", own))
        for pattern, message in _UNSUPPORTED.get(start, {}).items():
            if re.search(pattern, own):
                raise ModelError(f"{where}: {message}") from None
        token = getattr(error, "token", None)
        is_end = token is not None and token.type == "$END"
        found = "the end" if is_end else repr(str(token or getattr(error, "char", ""))[:40])
        lacks = ' A ";" may be missing before it.' * ("SEMICOLON" in getattr(error, "expected", ()))
        raise ModelError(f"{where}: {found} was not expected here.{lacks}") from None
