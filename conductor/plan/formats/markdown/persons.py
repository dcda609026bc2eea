"""Tells a person's task from a feature that merely sounds like one."""

import re
from functools import lru_cache

_LEAD = re.compile(
    r"(?:[^\w\[(]++|\[\w{1,12}\]|\((?:optional|P)\)|"
    r"(?:phase|step|stage) [\w.]{1,6}+ ?[:—–-]|[\d.]{1,9}+ )*+",
    re.I,
)
_KINDS = (
    r"(?:(?:final|full|quick|complete|one-shot|smoke|e2e|end[- ]to[- ]end|ui|ux|browser|visual|"
    r"cross-\w+|regression|integration|acceptance|(?:on-|real[- ])?device|mobile|exploratory|"
    r"functional|sanity|accessibility|performance|security|user|live|local|api|qa|AC-?\d+) ){0,3}"
)
_DO = r"(?:(?:perform|run|execute|do|conduct|complete|carry out) (?:an? |the |all )?)?"
_NAMES_A_TEST = re.compile(
    rf"{_DO}{_KINDS}(?:(?:manual|human|hands-on) {_KINDS}(?:tests?|testing|qa|smoke|walk-?through)|"
    r"user acceptance test(?:s|ing)?|usability testing|(?-i:UAT)(?= ?[^\w ]|$| (?:with|by|of)\b))"
    r"(?![\w-])",
    re.I,
)
# These words also name features, so what follows them has to fit too.
_NAMES_A_CHECK = re.compile(
    rf"{_DO}{_KINDS}(?:(?:manual|human) {_KINDS}(?:verif(?:y|ications?)|validation|checks?|review|"
    r"inspection|audit|confirmation|acceptance|approval|sign-?off)|"
    r"(?:user|owner|stakeholder|client) (?:sign-?off|acceptance(?! of)))"
    r"(?= ?[^\w -]| -|$| (?:of|for|by|on|in|per|with|that|the|all|and|against|across|using|via|"
    r"after|before|checklist|checkpoint|steps|pass|only|required)\b)",
    re.I,
)
_CHECKS = r"(?:verify|test|check|validate|confirm|inspect|review|smoke[- ]test|walk through|qa)"
_BY_HAND = re.compile(
    rf"(?:manually|visually) {_CHECKS}\b|"
    rf"{_CHECKS}\b(?:(?!\b(?:can|cannot|able|when|that|not|without|or)\b|ed\b).){{0,80}}?"
    r"(?: manually| by hand| on (?:a |an )?(?:real|physical) (?:\w+ )?(?:device|phone)s?)"
    r"(?= ?[^\w -]|$| (?:in|on|with|via|using|against)\b|(?<=hand) that\b)|"
    rf"(?:{_CHECKS}|run)\b.{{0,150}}"
    r"[(\[]manual(?:ly| (?:\w+ )?(?:test|check|verif|qa|step)[\w ]*)?[)\]]|"
    rf"manual ?[:—–] ?(?:{_CHECKS}|open|run|click)\b|"
    r"(?:ask|have|wait for) (?:the )?(?:user|owner) (?:to )?(?:manually |(?:approve|sign off)\b)|"
    r"(?:get|obtain|await|wait for) (?:\w+ )?(?:owner|stakeholder|human|client)(?:'s)? "
    r"(?:approval|sign-?off)|(?:get|obtain|await|wait for) (?:the )?user(?:'s)? "
    r"(?:approval|sign-?off)(?= ?[^\w -]|$| (?:of|on|for|to proceed)\b)|"
    r"(?:get|obtain) (?:\w+ )?sign-?off",
    re.I,
)
_OR_BY_A_TEST = re.compile(r"\bor (?:\w+ ){0,3}(?:tests?|scripts?)\b", re.I)
_TAGGED = re.compile(
    r"^(?:\[\w+\] ?)*(?:\[(?:HUMAN|MANUAL|(?i:human|user action|manual step))\]|"
    r"(?:HUMAN|MANUAL|USER|(?i:(?:human|user|owner|manual) (?:action|task|step)(?: required)?)) ?"
    r"(?:[:：]|[-–—] ))|"
    r"[(\[](?:HUMAN|USER|MANUAL)[,)\]]|"
    r"(?i:[(\[](?:(?:human|user|owner) (?:action|task|step)(?: required)?|human[- ]only|"
    r"(?:requires|needs) (?:a )?human|(?:done )?by (?:a human|the user|the owner))[)\]]|"
    r"[(,] ?not (?:for |by )?(?:the |an )?(?:agent|AI)\))"
)
_ABROAD = re.compile(
    r"(?:用户|用戶|使用者|最终|最終|进行|進行|执行|執行|ユーザー(?:による)?|사용자 |최종 )?"
    r"(?:(?:手动|手動|手工|人工)(?:で|での|による)?(?:端到端|冒烟|回归|動作)?"
    r"(?:验证|驗證|测试|測試|检查|檢查|验收|驗收|确认|確認|検証|テスト)|"
    r"(?:用户|用戶|使用者)(?:验收|驗收)|(?:目視|実機)(?:で|での)?(?:動作)?(?:確認|テスト)|"
    r"수동(?:으로)? ?(?:검증|테스트|확인|점검|QA))|"
    r"(?:финальн\w+ )?(?:ручн\w+ (?:провер|тест|верифик|при[её]м|перевір)\w+|"
    r"(?:провер|протестир)\w+ вручную|вручную (?:провер|протестир)\w+)|"
    r"(?:(?:realizar|fazer|executar|ejecutar|effectuer) )?"
    r"(?:v[eé]rifi\w+|valida\w+|test\w*|pruebas?|probar|comproba\w+|recette) manu[ae][li]\w*|"
    r"(?:manuell\w*|handmatige?|r[eę]czn\w+) "
    r"(?:(?:über)?prüf|test|verifi|abnahme|control|weryf)\w*|"
    r"(?:weryfikacja|testy?) (?:r[eę]czn|manualn)\w+|(?:kiểm tra|kiểm thử|xác minh) thủ công|"
    r"(?:pengujian|uji) manual|manuel (?:doğrulama|test)",
    re.I,
)
# Right after the words for a check, these make it something to build.
_BUILT = re.compile(
    r"(?: (?!(?:of|for|on|in|the|all|each|new)\b)[\w-]+)? (?:guides?|docs?|documentation|scripts?|"
    r"runners?|harness|triggers?|mode|plans?|templates?|fixtures?|data|helpers?|tool(?:s|ing)?|"
    r"environment|utilit\w+|support|instructions)\b|"
    r" (?:endpoints?|buttons?|pages?|forms?|screens?|queue|api|feature|service|component)\b|"
    r"[的の]?(?:功能|機能|码|碼|按钮|按鈕|接口|脚本|文档|指南|模式|ボタン|手順書|モード|用)|"
    r" ?(?:기능|버튼|가이드|모드)",
    re.I,
)
_BUILDS = re.compile(
    r"(?:add|write|create|implement|build|fix|update|document|remove|refactor|commit|prepare)\b"
    r"(?! (?:still )?(?:works|passes|succeeds|completes|compiles|runs|is|are|has)\b)",
    re.I,
)
_AND_OTHER_WORK = re.compile(r" (?:and|&|\+) (?!verif|valid|test|qa|sign|review|accept)", re.I)
_FOR_A_PERSON = re.compile(
    r"(?:(?:tasks|steps|actions?|to-?dos?) )?for (?:the user|the owner|(?:a )?humans?|you)\W*$|"
    r"(?:human|owner|manual)(?:[- ]only)? (?:tasks|steps|actions?|follow-?ups?)(?: ?[^\w ]|$)|"
    r"(?:user|human|owner|manual) (?:actions?|steps) (?:required|needed)|"
    r"(?:what|things|steps) (?:that )?(?:only )?you(?:'ll| will)? (?:need to|must|have to) do\b|"
    r"(?:to be )?(?:done|performed|checked) (?:by (?:a human|the user|the owner|you)|manually)\b|"
    r"(?:requires?|needs) (?:a )?human\b|.{0,60}(?:test\w*|checks?|verification) \(manual\b",
    re.I,
)
_OWNER = re.compile(
    r"^[ \t]*+(?:[-*+] )?\**+(?:owner|assignee|executor|who|done by)\**+:\**+ ?"
    r"(?:the |a )?(?:human|user|person)\b(?! ?[-+/&]| (?:service|module|and|or)\b)",
    re.I | re.M,
)


def _without_lead(title: str) -> str:
    lead = _LEAD.match(title)
    return title[lead.end() if lead else 0 :]


def _names_a_check_by_hand(title: str) -> bool:
    text = _without_lead(title)
    found = _NAMES_A_TEST.match(text) or _NAMES_A_CHECK.match(text) or _ABROAD.match(text)
    return bool(found and not _BUILT.match(text, found.end()))


def builds_something(title: str) -> bool:
    return bool(_BUILDS.match(title))


def is_a_persons(title: str, prose: str, headings: list[str]) -> bool:
    """By its title, its `Owner` field, or the headings and the caption above it."""
    title = title[:500]
    if _TAGGED.search(title) or _OWNER.search(prose) or _names_a_check_by_hand(title):
        return True
    text = _without_lead(title)
    if (by_hand := _BY_HAND.match(text)) and not _OR_BY_A_TEST.search(text, by_hand.end()):
        return True
    if any(map(_gives_all_to_a_person, headings)):
        return True
    return any(map(_heads_checks_by_hand, headings)) and not builds_something(text)


@lru_cache
def _gives_all_to_a_person(heading: str) -> bool:
    return bool(_TAGGED.search(heading) or _FOR_A_PERSON.match(_without_lead(heading)))


@lru_cache
def _heads_checks_by_hand(heading: str) -> bool:
    return _names_a_check_by_hand(heading) and not _AND_OTHER_WORK.search(heading)
