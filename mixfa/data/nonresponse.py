"""Recognising the labels with which a survey records that a question was not answered."""

import re

from mixfa.data.spelling import plain_words

_REASON = (
    r"((i )?(dont|do not|doesnt|does not) (know|remember|recall)|dk|not known|cant (say|choose)"
    r"|(i )?(would )?(prefer|rather) not( to)? (say|answer|disclose|respond|state)"
    r"|refus(ed|al|es)( to (answer|say))?|declined?( to (answer|say|state))|no (answer|response)"
    r"|not (applicable|answered|asked|ascertained|stated|reported|in universe)|inapplicable"
    r"|does not apply|doesnt apply|n ?a|nap|iap|niu|(legitimate |valid )?skip(ped)?"
    r"|(system )?missing( value| data)?"
    r"|weiss nicht|keine angabe|verweigert|ne (sait|sais) pas|sans reponse|refus"
    r"|no (sabe|se|contesta|responde)|ns nc|nao (sabe|sei|respondeu)|non (so|sa|risponde)"
    r"|weet (ik )?niet|geen antwoord|vet (ikke|ej|inte))"
)
# A code may come first, and several reasons may be joined, as in "98. Don't know/Refused".
_NONRESPONSE = re.compile(rf"(\d+ )?{_REASON}( (or )?({_REASON}|not sure|no opinion|vol))*( \d+)?")


def is_nonresponse(label: object) -> bool:
    """Test whether a label means "don't know", "refused", "not applicable" or the like."""
    return isinstance(label, str) and bool(_NONRESPONSE.fullmatch(plain_words(label)))
