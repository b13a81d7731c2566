"""Search engines' peptide notations as ProForma, so that one peptide has one spelling.

Modifications may be in brackets or parentheses, as Unimod accessions, names, mass shifts or the
masses of modified residues. They become `[UNIMOD:35]` where Unimod has them and `[+12.3456]`
where it has not.

Of ProForma itself, whatever is one linear peptide with a site for each modification is read. The
rest is refused with its reason.
"""

import re
from contextlib import suppress
from functools import cache

import polars as pl

from mzloom.chemistry.elements import nist_masses
from mzloom.chemistry.masses import RESIDUES
from mzloom.chemistry.unimod import C_TERM, N_TERM, Modification, unimod

MAX_MODIFICATION_DA = 1e6
"""Far above the mass of any peptide, so a heavier modification is a corrupt value."""
ROUNDING_ERROR = 0.6
"""How far a written mass may be off, in units of its last digit: rounding, and a margin."""
MASS_TOLERANCE_DA = 0.002
"""Allowed on top of rounding, as engines' mass tables differ. A smaller shift counts as none."""
NAMED_MASS_TOLERANCE_DA = 0.003
"""Allowed in addition where a tag also names the modification, so the mass only confirms it."""
MAX_ZERO_SHIFT_DA = 0.5
"""A larger shift is never rounded to no modification, however coarsely it is written."""
MIN_DECIMALS = 2
"""Of a mass that Unimod lacks. With fewer, the peptide's m/z is too uncertain to look for."""

_BRACKETS = r"\[(?:[^\[\]]|\[[^\[\]]*\])*\]"
_TAG = _BRACKETS + r"|\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)|[+-]\d+(?:\.\d*)?"
_TAGS = re.compile(_TAG)
# An n or c without a tag is no terminus: some engines write modified residues in lower case.
_PEPTIDE = re.compile(
    rf"(?:n(?![A-Z])|\.)?(?P<n>(?:{_TAG})*)-?(?P<body>(?:[A-Z](?:{_TAG})*)+)"
    rf"(?:(?:c(?=[\[(+-])|[-.])(?P<c>(?:{_TAG})*))?(?:/[+-]?\d+)?"
)
# A range of residues has parentheses too, but no name in lower case.
_PLAIN_TAG = r"(?:\[[^\[\]]*\]|\([A-Z][a-z]+\))"
_SIMPLE = rf"^(?P<head>(?:{_PLAIN_TAG}+-)?[A-Z]{_PLAIN_TAG}*)(?P<rest>(?:[A-Z]{_PLAIN_TAG}*)*)$"
_RESIDUE = re.compile(rf"([A-Z])((?:{_TAG})+)")
_FLANKED = r"^[A-Z\-\[]\.(.+)\.[A-Z\-\]]$"
_NUMBER = re.compile(r"([+-]?)\d+(?:\.(\d*))?")
_MAXQUANT = {"ox": 35, "ac": 1, "ph": 21, "de": 7, "cam": 4, "gl": 121, "me": 34}
_MAXQUANT |= {"arg10": 267, "arg6": 188, "lys8": 259, "lys6": 188, "lys4": 481, "glygly": 121}
"""MaxQuant's short names, with their Unimod accessions."""
_ALIASES = _MAXQUANT | {"deamidation": 7, "phosphorylation": 21, "acetylation": 1, "cysteinyl": 312}
TERMINAL_MASS = {N_TERM: 1.007825, C_TERM: 17.00274}
"""H and OH, in Da, which some engines include in the mass of a modified terminus."""
_CYCLIC = {("Q", 17.027): 28, ("E", 18.011): 27, ("C", 17.027): 385}
"""Losses that close a ring on the first residue, which engines put there or on the terminus."""
_GLOBAL = re.compile(rf"<({_BRACKETS})@([^<>]+)>")
_RANGE = re.compile(rf"\((?:[A-Z](?:{_BRACKETS})*)+\)\[")
_GROUP = re.compile(r"#(\w+)(?:\([^()]*\))?$")
_CROSSLINKED, _NO_SITE = "it is crosslinked", "a modification has no site in the peptide"
_REFUSED = {
    r"^\S*//": _CROSSLINKED,
    r"^<\w+>": "the whole peptide is labelled with an isotope",
    r"^\S*\(\?": "the order of its residues is uncertain",
    r"^\S*[{?]": _NO_SITE,
    r"^\S*/[+-]?\d*\[\]$": "its charge is carried by an adduct",
    r"^\S*[+|][A-Z\[]": "it is several peptides",
}
"""Valid ProForma that is not one plain peptidoform. The patterns see it with its tags emptied."""
_OTHER_VOCABULARY = re.compile(r"(?:m|mod|r|resid|x|xlmod|g|gno):")
_ATOMS = re.compile(
    r"\s*(?:\[\s*(\d+)\s*([A-Z][a-z]?)\s*(-?\d+)?\s*\]|([A-Z][a-z]?)\s*(-?\d+)?)\s*"
)
_SUGARS = {
    "hexnacs": "C8H13NO8S", "hexnac": "C8H13NO5", "hexs": "C6H10O8S", "hexp": "C6H11O8P",
    "hex": "C6H10O5", "dhex": "C6H10O4", "fuc": "C6H10O4", "pen": "C5H8O4",
    "neuac": "C11H17NO8", "neugc": "C11H17NO9",
}  # fmt: skip
_SUGAR = re.compile(rf"({'|'.join(_SUGARS)})(\d*)\s*")


class NotationError(ValueError):
    """The message is a reason for which PSMs are counted as dropped."""


def to_proforma(peptides: pl.Series) -> pl.DataFrame:
    """For each distinct `peptide`, its `peptidoform` or else the `fault` that prevents one."""
    distinct = peptides.drop_nulls().unique().sort().alias("peptide").to_frame()
    peptide = pl.col("peptide")
    # Between underscores it is MaxQuant's notation, which has pS, pT and pY.
    phospho = peptide.str.replace_all("p([STY])", "${1}[UNIMOD:21]")
    bare = pl.when(peptide.str.starts_with("_")).then(phospho).otherwise(peptide)
    bare = bare.str.strip_chars(" _").str.replace(_FLANKED, "$1")
    distinct = distinct.with_columns(peptidoform=bare, fault=pl.lit(None, pl.String))
    plain = pl.col("peptidoform").str.contains("^[A-Z]+$")
    tagged = distinct.filter(~plain)
    quick = _token_by_token(tagged["peptidoform"])
    rows: list[tuple[str, str | None, str | None]] = []
    for peptide, text, _ in tagged.filter(quick.is_null()).iter_rows():
        try:
            rows.append((peptide, _convert(text), None))
        except NotationError as error:
            rows.append((peptide, None, str(error)))
    example = pl.format("{}, as in {}", "fault", pl.first("peptide").over("fault").str.head(40))
    converted = pl.DataFrame(rows, distinct.schema, orient="row").with_columns(fault=example)
    spelt = tagged.with_columns(peptidoform=quick).filter(quick.is_not_null())
    return pl.concat([distinct.filter(plain), spelt, converted])


def with_unknown_tags(peptide: str) -> str:
    """A peptide that `to_proforma` refuses, with what is not understood kept as `[INFO:text]`.

    Text that is no sequence is returned as it is.
    """
    if not (match := _PEPTIDE.fullmatch(peptide.strip(" _"))):
        return peptide

    def tags(text: str, site: str) -> str:
        spelt = ""
        for tag in _TAGS.findall(text):
            try:
                spelt += spell([_resolve(tag, site)])
            except NotationError:
                spelt += info_tag(tag[1:-1] if tag[0] in "[(" else tag)
        return spelt

    start, end = tags(match["n"], N_TERM), tags(match["c"] or "", C_TERM)
    body = _RESIDUE.sub(lambda tagged: tagged[1] + tags(tagged[2], tagged[1]), match["body"])
    return "-".join(filter(None, (start, body, end)))


def info_tag(text: str) -> str:
    """ProForma's tag for free text, without the inner brackets that `masses.TAG` cannot match."""
    return f"[INFO:{text.replace('[', '{').replace(']', '}')}]"


def _token_by_token(texts: pl.Series) -> pl.Series:
    """Convert the commonest notation within polars; null where `_convert` is needed."""
    simple = texts.str.extract_groups(_SIMPLE).struct.unnest()
    head, tokens = simple["head"], simple["rest"].str.extract_all(f"(?:[A-Z]{_PLAIN_TAG}+|[A-Z])")
    heads, residues = {}, {}
    for text in head.drop_nulls().unique():
        with suppress(NotationError):
            heads[text] = _convert(text)
    for text in tokens.explode().drop_nulls().unique():
        with suppress(NotationError):
            residues[text] = _residue(text[0], text[1:])
    spelt = pl.element().replace_strict(residues, default=None, return_dtype=pl.String)
    rest = tokens.list.eval(spelt).list.join("", ignore_nulls=False)
    return head.replace_strict(heads, default=None, return_dtype=pl.String) + rest


def _convert(text: str) -> str:
    if ")[" in text and _RANGE.search(text):
        raise NotationError(_NO_SITE)
    if "(?" in text or not (match := _PEPTIDE.fullmatch(text)):
        match = _standard_form(text)
    body = match["body"]
    first = _RESIDUE.match(body)
    head = _first_residue(match["n"], body[0], first[2] if first else "")
    rest = _RESIDUE.sub(
        lambda tagged: _residue(tagged[1], tagged[2]), body[first.end() if first else 1 :]
    )
    tail = spell([_resolve(tag, C_TERM) for tag in _TAGS.findall(match["c"] or "")])
    return head + rest + (f"-{tail}" if tail else "")


def _standard_form(text: str) -> re.Match[str]:
    """Rewrite ProForma that is in lower case or has global modifications, or refuse it."""
    fixed, text = _GLOBAL.findall(text), _GLOBAL.sub("", text)
    outline = re.sub(_BRACKETS, "[]", text)
    for pattern, reason in _REFUSED.items():
        if re.search(pattern, outline):
            raise NotationError(reason)
    if outline.islower() and "(" not in outline:
        text = re.sub(rf"({_BRACKETS})|[a-z]", lambda token: token[1] or token[0].upper(), text)
    match = _PEPTIDE.fullmatch(text)
    for tag, sites in fixed:
        for site in sites.upper().split(","):
            match = match and _PEPTIDE.fullmatch(_with_fixed(match, tag, site.strip()))
    if not match:
        raise NotationError("the peptide's notation is not understood")
    return match


def _with_fixed(peptide: re.Match[str], tag: str, site: str) -> str:
    """The site is a residue, or a terminus with or without its residue, as in N-TERM:Q."""
    if not re.fullmatch(r"[A-Z]|[NC]-TERM(:[A-Z])?", site):
        raise NotationError("a global modification's site is not understood")
    residues = re.findall(rf"[A-Z](?:{_TAG})*", peptide["body"])
    start = peptide["n"] + tag * (site in ("N-TERM", f"N-TERM:{residues[0][0]}"))
    end = (peptide["c"] or "") + tag * (site in ("C-TERM", f"C-TERM:{residues[-1][0]}"))
    return f"{start}-{''.join(residue + tag * (residue[0] == site) for residue in residues)}-{end}"


@cache
def _residue(residue: str, tags: str) -> str:
    """Spell a residue after the first, where a loss of water from E is not pyro-glutamate."""

    def inner(found: Modification | float) -> Modification | float:
        misplaced = isinstance(found, Modification) and residue in found.first_only
        return _mass(found) if misplaced else found

    return residue + spell([inner(_resolve(tag, residue)) for tag in _TAGS.findall(tags)])


@cache
def _first_residue(terminal_tags: str, residue: str, tags: str) -> str:
    """Engines disagree on what belongs to the first residue and what to the terminus."""
    if terminal_tags == "(gl)":  # MaxQuant's pyro-glutamate.
        terminal_tags, tags = "", terminal_tags + tags
    terminal = [_resolve(tag, N_TERM) for tag in _TAGS.findall(terminal_tags)]
    on_residue = []
    for tag in _TAGS.findall(tags):
        found, as_terminal = _resolve(tag, residue), _resolve(tag, N_TERM)
        if not terminal and _is_common(as_terminal, N_TERM) and not _is_common(found, residue):
            terminal.append(as_terminal)
        else:
            on_residue.append(found)
    for found in [*terminal, *on_residue]:
        if accession := _CYCLIC.get((residue, round(-_mass(found), 3))):
            (terminal if found in terminal else on_residue).remove(found)
            on_residue.append(unimod().by_accession[accession])
    if {getattr(found, "accession", None) for found in on_residue} == {4, 385}:
        on_residue = [unimod().by_accession[26]]
    return (f"{spell(terminal)}-" if spell(terminal) else "") + residue + spell(on_residue)


def _is_common(found: Modification | float, site: str) -> bool:
    return isinstance(found, Modification) and found.sites.get(site, False)


def _mass(found: Modification | float) -> float:
    return found.mass if isinstance(found, Modification) else found


def spell(found: list[Modification | float]) -> str:
    names = (
        f"[UNIMOD:{modification.accession}]"
        if isinstance(modification, Modification)
        else f"[{modification:+.4f}]"
        for modification in found
        if abs(_mass(modification)) > MASS_TOLERANCE_DA
    )
    return "".join(sorted(names))


@cache
def _resolve(tag: str, site: str) -> Modification | float:
    """Of alternatives such as `+42.011|UNIMOD:52|UNIMOD:1`, the first name that has the mass."""
    if not (alternatives := _alternatives(tag[1:-1] if tag[0] in "[(" else tag)):
        return 0.0
    first, *names = alternatives
    if not (number := _NUMBER.fullmatch(first)):
        for text in alternatives:
            with suppress(NotationError):
                return _resolve_text(text, site)
        return _resolve_text(first, site)
    value, decimals = float(first), len(number[2] or "")
    for name in names:
        with suppress(NotationError):
            if (
                abs((named := _resolve_name(name, site)).mass - value)
                <= _tolerance(decimals) + NAMED_MASS_TOLERANCE_DA
            ):
                return named
    return _resolve_mass(value, bool(number[1]), decimals, site)


def _alternatives(text: str) -> list[str]:
    """The parts of a tag that give a mass or a name, without prefixes; observed masses last."""
    found = []
    for part in sorted(
        text.split("|"), key=lambda alternative: alternative.lower().startswith("obs:")
    ):
        if part.strip().lower().startswith("info:"):
            continue
        if group := _GROUP.search(part):
            if group[1].lower().startswith(("xl", "branch")):
                raise NotationError(_CROSSLINKED)
            # Of a group of possible sites, the one that names the modification is preferred.
            if not (part := part[: group.start()]):
                continue
        found.append(re.sub(r"(?i)^(?:[umrxg]|obs):\s*(?=[+-]\d)", "", part.strip()))
    return found


def _resolve_text(text: str, site: str) -> Modification | float:
    if number := _NUMBER.fullmatch(text):
        return _resolve_mass(float(text), bool(number[1]), len(number[2] or ""), site)
    kind, _, rest = text.partition(":")
    if kind.lower() not in ("formula", "glycan"):
        return _resolve_name(text, site)
    mass = _formula_mass(rest) if kind.lower() == "formula" else _glycan_mass(rest.lower())
    return _resolve_mass(mass, True, 6, site)


def _formula_mass(formula: str) -> float:
    nist_mass = nist_masses()
    if formula and not _ATOMS.sub("", formula):
        with suppress(KeyError, ValueError):
            return sum(
                float(nist_mass[labelled or element][int(isotope or 0)][0]) * float(n or m or 1)
                for isotope, labelled, n, element, m in _ATOMS.findall(formula)
            )
    raise NotationError(f"the formula {formula} is charged or not understood")


def _glycan_mass(glycan: str) -> float:
    if not glycan or _SUGAR.sub("", glycan):
        raise NotationError(f"the glycan {glycan} has a sugar that is not known")
    return sum(_formula_mass(_SUGARS[name]) * float(n or 1) for name, n in _SUGAR.findall(glycan))


def _tolerance(decimals: int) -> float:
    return ROUNDING_ERROR * 0.1**decimals + MASS_TOLERANCE_DA


def _resolve_name(text: str, site: str) -> Modification:
    name = text.lower().removeprefix("u:").strip()
    if _OTHER_VOCABULARY.match(name):
        raise NotationError(f"the modification {text} is of another vocabulary than Unimod")
    known = unimod().by_accession
    if accession := re.fullmatch(r"(?:unimod:)?(\d{1,9})", name):
        if int(accession[1]) in known:
            return known[int(accession[1])]
    elif name == "gl" and site in ("Q", "E"):
        return known[28 if site == "Q" else 27]
    # Without the site, as in "Oxidation (M)" and "Common Fixed:Carbamidomethyl on C".
    bare = re.sub(r" \(.*\)$| on \S+$", "", name)
    for candidate in (name, bare, bare.partition(":")[2] if " on " in name else ""):
        if candidate in _ALIASES:
            return known[_ALIASES[candidate]]
        if candidate in unimod().by_name:
            return unimod().by_name[candidate]
    raise NotationError(f"the modification {text} is not in Unimod")


def _resolve_mass(value: float, signed: bool, decimals: int, site: str) -> Modification | float:
    """Without a sign, the value may be a shift or the modified residue's whole mass."""
    if abs(value) > MAX_MODIFICATION_DA:
        raise NotationError("a modification is heavier than any peptide")
    tolerance = _tolerance(decimals)
    base = TERMINAL_MASS.get(site) or (RESIDUES[site][0] if site in RESIDUES else 0.0)
    # Whole numbers are the TPP's residue masses: n[43] is acetyl, not carbamyl.
    shifts = [value] if signed else [value - base] if not decimals else [value, value - base]
    if abs(shifts[-1]) <= min(tolerance, MAX_ZERO_SHIFT_DA):
        return 0.0
    found = [named for shift in shifts if (named := unimod().by_mass(shift, tolerance, site))]
    if not signed and not decimals:
        # Yet M[16] and n[42] can only mean the shifts.
        usual = unimod().by_mass(value, tolerance, site)
        found += [usual] if usual and usual.sites[site] else []
    if found:
        return max(found, key=lambda modification: modification.sites[site])
    if decimals < MIN_DECIMALS:
        raise NotationError(f"the modification mass {value:g} is too coarse to identify")
    return value
