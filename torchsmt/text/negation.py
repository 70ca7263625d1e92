"""The words that negate, in some languages. The lists are model-written, in lower case."""

_BY_LANGUAGE = {
    "ar": "لا لم لن ليس ليست ما غير بدون",
    "ca": "no ni mai cap res sense ningú tampoc",
    "cs": "ne není nejsou nikdy nic nikdo bez žádný ani",
    "da": "ikke ingen intet aldrig uden",
    "de": "nicht nichts nie niemals niemand kein keine keinen keinem keiner keines ohne weder",
    "el": "δεν δε μη μην όχι ποτέ χωρίς ούτε",
    "en": "not n't 't no never none nothing nobody nowhere neither nor without cannot",
    "es": "no ni nunca jamás nada nadie ningún ninguna ninguno sin tampoco",
    "fi": "ei en et emme ette eivät eikä älä ilman",
    "fr": "ne n' pas non ni jamais rien aucun aucune nul nulle guère sans",
    "hi": "नहीं न मत बिना",
    "hu": "nem ne sem soha nincs nélkül",
    "id": "tidak tak bukan jangan belum tanpa",
    "it": "non no né mai niente nulla nessun nessuno nessuna senza",
    "ja": "ない な なかっ なく なけれ ん ず ぬ ませ",
    "ko": "안 못 않 않다 없다 아니다",
    "nl": "niet niets nooit niemand geen zonder noch",
    "no": "ikke ikkje ingen aldri uten",
    "pl": "nie nigdy nic nikt bez ani żaden",
    "pt": "não nem nunca jamais nada ninguém nenhum nenhuma sem",
    "ro": "nu nici niciodată nimic nimeni fără",
    "ru": "не ни нет никогда ничего никто без",
    "sv": "inte ej ingen inget inga aldrig utan",
    "sw": "si sio siyo hapana hakuna bila",
    "tr": "değil yok hiç asla hayır",
    "uk": "не ні немає ніколи без",
    "vi": "không chưa chẳng đừng",
    "zh": "不 没 没有 沒 沒有 别 別 未 无 無 非",
}


# These often negate nothing: "ne ... que" is "only", and a Japanese な also follows adjectives.
_UNSURE = {"fr": "ne n'", "ja": "な ん ませ", "ar": "ما", "en": "nor", "ca": "res cap"}


def is_listed(language: str) -> bool:
    return language in _BY_LANGUAGE


def sure_negations(language: str) -> frozenset[str]:
    """Those that a translation has to render."""
    return negations(language) - set(_UNSURE.get(language, "").split())


def negations(language: str) -> frozenset[str]:
    """Those of the language with this two-letter code, or of all that are listed if it is not."""
    lists = [_BY_LANGUAGE[language]] if language in _BY_LANGUAGE else _BY_LANGUAGE.values()
    return frozenset(word for words in lists for word in words.split())
