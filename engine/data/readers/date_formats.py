"""Decode the numbers that SAS, Stata and SPSS hold as dates, by each column's display format."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta


@dataclass(frozen=True)
class Clock:
    """A number counts steps of length ``unit`` from ``origin``."""

    origin: datetime
    unit: timedelta

    def moment(self, value: object) -> object:
        """The time that a number stands for; anything else stays as it is."""
        if isinstance(value, bool) or not isinstance(value, int | float):
            return value
        try:
            return self.origin + value * self.unit
        except (OverflowError, ValueError):
            return value


_SAS_ORIGIN = datetime(1960, 1, 1)
SAS_DATE = Clock(_SAS_ORIGIN, timedelta(days=1))
SAS_DATETIME = Clock(_SAS_ORIGIN, timedelta(seconds=1))
_STATA_DATETIME = Clock(_SAS_ORIGIN, timedelta(milliseconds=1))
_SPSS_DATE = Clock(datetime(1582, 10, 14), timedelta(seconds=1))

# Some formats print only a date but read a datetime: E8601DN and DTDATE, for instance.
_SAS_DATETIMES = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS|ND)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DATES = re.compile(
    r"DATE|(YYMMDD|MMDDYY|DDMMYY|YYMM|MMYY|YYQR?)[BCDNPS]?|(B|E|IS|ND)8601DA|MONYY|YYMON"
    r"|WEEKDAT[EX]|WORDDAT[EX]|JULIAN|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|MY|WDX|WKX)|MINGUO|NENGO"
)


def sas_clock(form: str) -> Clock | None:
    """The clock of a format such as ``YYMMDD10.``; None if it is not one of dates."""
    name = form.strip().upper().rstrip("0123456789.")
    if _SAS_DATETIMES.fullmatch(name):
        return SAS_DATETIME
    return SAS_DATE if _SAS_DATES.fullmatch(name) else None


def stata_clock(form: str) -> Clock | None:
    """The clock of a format such as ``%td`` or ``%tc``."""
    if re.match(r"%-?t[cC]", form):
        return _STATA_DATETIME
    return SAS_DATE if re.match(r"%-?t?d", form) else None


def spss_clock(form: str) -> Clock | None:
    """The clock of a format such as ``ADATE10``; dates and datetimes both count seconds."""
    return _SPSS_DATE if re.match(r"[AEJS]?DATE|YMDHMS", form.upper()) else None
