"""What the words in a name suggest. The values must bear a hint out."""

import re
import unicodedata
from functools import lru_cache

from qnlog.ingest.parse.vocabulary import words_of

# Each pattern is for the beginning of a word.
_PATTERNS = {
    "arrival": r"arriv|enqueu|queued|submi|creat|receiv|open|check ?in|enter|admi[ts]",
    "start": r"start|begin|began|dequeu",
    "completion": r"end\b|ended|ending|finish|complet|clos|stop|done|depart|exit|resol|check ?out|discharg",
    # A journey departs and then arrives, where a job arrives and then departs.
    "either end": r"arriv|depart",
    "duration": r"dur\b|\w*durat|durac|duree|dauer|elaps|latenc|latenz|took|taken|spent|runtime|laufzeit"
    r"|cost ?time|time ?cost"
    r"|(?:call|talk|session|visit|stay) len|length of (?:stay|call)"
    r"|(?:resp|req|exec|process|proc|run|service|total|query|talk|handl)\w* ?time|rtt?\b|длительн|\w*(?:耗时|时长)",
    "time": r"\w*(?:time|zeit|tijd)\b|temp[os]\b|tiempo|czas|время|\w*(?:时间|時間)",
    "wait": r"wait|queu|delay|speed of answer|espera|attente|warte",
    # These say what should happen, or what happens by the clock, and not what a job did.
    "plan": r"due|deadline|schedul|expect|estim|plan|predict|promis|target|sla\b|birth|dob\b|expir|limit|time ?out"
    r"|interval|ttl|eta\b|retry|sleep|every|up ?time|age\b|threshold|budget|remaining|requested time|wall ?time",
    "summary": r"avg|average|mean|median|p\d\d|percentile|max|min\b",
    "load": r"cpu|util|[rqt]ps\b|throughput|requests|count|rate\b",
    "size": r"n?cpus|n?cores|n?procs|processors|n?nodes|gpus|slots|resources",
    "served": r"answered|served|attended|handled",
    "gave up": r"unanswered|abandon|missed|cancel|dropped|reneg|balk|no ?show",
    "ending": r"done|fail|succe|error|ok\b|complet|finish|abort|cancel",
    "case": r"case|ticket|incident|order|patient|claim|application|instance|trace",
    "id": r"\w*id$|number$|no$|nr$|key$",
    "part of a job": r"visit|span|event|row|record|line|log|step",
    "step": r"activit|step|stage|task|phase|milestone",
    "status": r"status|code|sc\b",
    "route": r"route\b|endpoint",
    "path": r"\w*(?:path|ur[il])\b|req(?:uest)?(?: line)?$|page$|resource$|target$",
    # A path of some other page, or of a file.
    "elsewhere": r"refer|redirect|location|origin\b|file|source|caller|script|log path",
    "method": r"\w*method|verb",
    "statement": r"\w*(?:sql|query|statement|stmt)|argument|command",
    "text": r"line|message|msg|text",
    "label": r"label|operation|endpoint|route\b|handler|controller|(?:transaction|job|task|request|call) (?:name|type)",
}


@lru_cache(maxsize=4096)
def suggests(name: str, what: str) -> bool:
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", name))
    return bool(re.search(rf"\b(?:{_PATTERNS[what]})", " ".join(words_of(unaccented))))
