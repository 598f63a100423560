"""One household's two days, made up by us, in the layout of each portal.

In a row's template, `a` and `b` are the period's start and end on the clock, and `u` its start in UTC.
`kwh` is what it drew or, in a row of feed-in, fed in. `fed` is the feed-in. `drew` and `gave` are totals.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

DAY = datetime(2024, 5, 14)
DRAWN = [0.2 * (1 + hour * 7 % 11) * (not 10 <= hour < 15) for hour in range(24)]
FED = [0.4 * (1 + hour * 3 % 5) * (10 <= hour < 15) for hour in range(24)]


class Figure(float):
    """`{kwh:c}` has a decimal comma, `{kwh:k}` is in thousandths, and `{kwh:n}` is negated."""

    def __format__(self, spec):
        if spec == "k":
            return f"{1000 * self:.0f}"
        return f"{-self if spec == 'n' else float(self):.3f}".replace(".", "," if spec == "c" else ".")


@dataclass(frozen=True)
class Layout:
    zone: str
    head: str
    row: str
    fed_row: str = ""
    minutes: int = 60

    @property
    def net_kw(self):
        feeds = self.fed_row or any(f"{{{name}" in self.row for name in ("fed", "gave", "net"))
        return [drawn - fed * bool(feeds) for drawn, fed in zip(DRAWN, FED, strict=True)]

    def text(self):
        step, hours, lines = timedelta(minutes=self.minutes), self.minutes / 60, [self.head]
        drew, gave = 4200.0, 900.0
        for at in range(2 * 1440 // self.minutes + ("{drew" in self.row)):
            a = (DAY + at * step).replace(tzinfo=ZoneInfo(self.zone))
            kwh, fed, minute = DRAWN[a.hour] * hours, FED[a.hour] * hours, timedelta(minutes=1)
            times = {
                "a": a,
                "b": a + step,
                "last": a + step - minute,
                "u": a.astimezone(UTC),
                "hour": a.hour + 1,
            }
            figures = {
                "kwh": kwh,
                "fed": fed,
                "net": kwh - fed,
                "kw": kwh / hours,
                "drew": drew,
                "gave": gave,
            }
            cells = times | {name: Figure(value) for name, value in figures.items()}
            lines.append(self.row.format(**cells))
            lines += [self.fed_row.format(**cells | {"kwh": Figure(fed), "kw": Figure(fed / hours)})] * bool(
                self.fed_row
            )
            drew, gave = drew + kwh, gave + fed
        return "\n".join([*lines, ""])


VIENNA, PACIFIC = "Europe/Vienna", "America/Los_Angeles"
_R63 = "1;{a:%Y-%m-%d};PA;%s;BRUT;W;{b:%Y-%m-%d %H:%M:%S};{kw:k};PT30M"
_FLUVIUS = "{a:%d-%m-%Y};{a:%H:%M:%S};{b:%d-%m-%Y};{b:%H:%M:%S};%s Dag;{kwh:c};kWh;Uitgelezen"

DESCRIBED = {
    "cnmc": Layout(
        "Europe/Madrid",
        "CUPS;Fecha;Hora;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO",
        "ES01;{a:%d/%m/%Y};{hour};{kwh:c};{fed:c};0,000;R",
    ),
    "datadis": Layout(
        "Europe/Madrid",
        "cups;fecha;hora;consumo_kWh;metodoObtencion;energiaVertida_kWh",
        "ES01;{a:%Y/%m/%d};{hour:02}:00;{kwh:c};Real;{fed:c}",
    ),
    "eda": Layout(
        VIENNA,
        "MeteringpointID;AT001;AT001\nEnergy direction;CONSUMPTION;CONSUMPTION\n"
        "Metercode;Gesamtverbrauch lt. Messung [KWH];Anteil gemeinschaftliche Erzeugung [KWH]",
        "{a:%d.%m.%Y %H:%M};{kwh:c};0,010",
        minutes=15,
    ),
    "eloverblik": Layout(
        "Europe/Copenhagen",
        "MålepunktsID;Fra_dato;Til_dato;Mængde;Måleenhed;Kvalitet;Type",
        "571313100000000001;{a:%d-%m-%Y %H:%M:%S};{b:%d-%m-%Y %H:%M:%S};{kwh:c};KWH;Målt;Tidsserie",
    ),
    "enedis": Layout(
        "Europe/Paris",
        "Identifiant PRM;Type de donnees;Unite\n1;Courbe de charge;W\nHorodate;Valeur",
        "{b:%Y-%m-%dT%H:%M:%S}+02:00;{kw:k}",
        minutes=30,
    ),
    "enedis-r63": Layout(
        "Europe/Paris",
        "Identifiant PRM;Date de début;Grandeur physique;Grandeur métier;Etape;Unité;Horodate;Valeur;Pas",
        *(_R63.replace("%s", way) for way in ("CONS", "PROD")),
        minutes=30,
    ),
    "energienetze-steiermark": Layout(
        VIENNA,
        "Anlagennummer;Statistikzeitraum Beginn;Statistikzeitraum Ende;Wert;Einheit;Messwert: VAL",
        "17;{a:%Y-%m-%dT%H:%M}+02:00;{b:%Y-%m-%dT%H:%M}+02:00;{kwh:c};KWH;VAL",
        minutes=15,
    ),
    "fluvius": Layout(
        "Europe/Brussels",
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);Register;Volume;Eenheid;Validatiestatus",
        *(_FLUVIUS.replace("%s", way) for way in ("Afname", "Injectie")),
        minutes=15,
    ),
    "linz-netz": Layout(
        VIENNA,
        "Datum von;Datum bis;Energiemenge in kWh;Ersatzwert",
        "{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};{kwh:c};",
        minutes=15,
    ),
    "netz-burgenland": Layout(
        VIENNA,
        "Startdatum;Startuhrzeit;Enddatum;Enduhrzeit;Verbrauch (in kWh);Zählerstand um 24 Uhr (in kWh)",
        "{a:%d.%m.%Y};{a:%H:%M};{b:%d.%m.%Y};{b:%H:%M};{kwh:c};",
        minutes=15,
    ),
    "netz-noe": Layout(
        VIENNA,
        "Messzeitpunkt;Verbrauch (kWh);Restnetzbezug (kWh)",
        "{b:%d.%m.%Y %H:%M};{kwh:c};{kwh:c}",
        minutes=15,
    ),
    "netz-ooe": Layout(VIENNA, "Datum;kWh;kW;Status", "{a:%d.%m.%Y %H:%M};{kwh:c};{kw:c};VALID", minutes=15),
    "octopus": Layout(
        "Europe/London",
        "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End",
        "{kwh}, 3.1, {a:%Y-%m-%dT%H:%M:%S}+01:00, {b:%Y-%m-%dT%H:%M:%S}+01:00",
        minutes=30,
    ),
    "vorarlberg-netz": Layout(
        VIENNA,
        "Vertragskonto;17\nZählpunkt;AT001\nBeginn der Messreihe;Ende der Messreihe;Messwert in kWh",
        "{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};{kwh:c}",
        minutes=15,
    ),
    "wiener-netze": Layout(
        VIENNA,
        "Datum;Zeit von;Zeit bis;AT001 - Verbrauch [kWh]",
        "{a:%d.%m.%Y};{a:%H:%M:%S};{b:%H:%M:%S};{kwh:c}",
        minutes=15,
    ),
    "senec": Layout(
        "Europe/Berlin",
        "Uhrzeit;Netzbezug [kW];Netzeinspeisung [kW];Stromverbrauch [kW];Akkubeladung [kW]",
        "{a:%d.%m.%Y %H:%M:%S};{kwh:c};{fed:c};9,000;0,500",
    ),
    "shelly-em": Layout(
        "Europe/Berlin",
        "Date/time UTC,Active energy Wh (1),Returned energy Wh (1),Min V,Max V",
        "{u:%Y-%m-%d %H:%M},{kwh:k},{fed:k},232.0,233.5",
        minutes=15,
    ),
}
"""By the name of the description that must recognise it."""

_TEXAS = "'10443,{a:%m/%d/%Y},05/17/2024 07:37:17,{a:%H:%M},{b:%H:%M},{kwh},A,"
UNDESCRIBED = {
    "PG&E": Layout(
        PACIFIC,
        "Name,A B\nAccount Number,17\n\nTYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES",
        "Electric usage,{a:%Y-%m-%d},{a:%H:%M},{last:%H:%M},{kwh},{fed},$0.08,",
    ),
    "SDG&E": Layout(
        PACIFIC,
        "Meter Number,17\nInterval UOM,Minute(s)\nReading Start,5/14/2024 00:00\n"
        "Reading End,5/15/2024 23:45\nUOM,kWh\n"
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        '"17","{a.month}/{a.day}/{a.year}","{a:%I:%M %p}","15","{kwh}","{fed}","{net}"',
        minutes=15,
    ),
    "Southern California Edison": Layout(
        PACIFIC,
        "Energy Delivered time period,Usage Delivered(Real energy in kilowatt-hours),Reading quality",
        '"{a:%Y-%m-%d %H:%M:%S} to {b:%Y-%m-%d %H:%M:%S}","{kwh}",""',
        minutes=15,
    ),
    "Smart Meter Texas": Layout(
        "America/Chicago",
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL,"
        "CONSUMPTION_SURPLUSGENERATION",
        _TEXAS + "Consumption",
        _TEXAS + "Surplus Generation",
        minutes=15,
    ),
    "Hydro-Québec": Layout(
        "America/Toronto",
        "Date,Heure début,Heure fin,Consommation (kWh)",
        '{a:%Y-%m-%d},{a:%H:%M},{b:%H:%M},"{kwh:c}"',
    ),
    "Fingrid": Layout(
        "Europe/Helsinki",
        "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;Lukeman tyyppi;Alkuaika;Määrä;Laatu",
        "643000000000000001;8716867000030;PT15M;kWh;BN01;{u:%Y-%m-%dT%H:%M:%S}Z;{kwh:c};OK",
        minutes=15,
    ),
    "Tauron": Layout(
        "Europe/Warsaw",
        "Data;Wartość kWh;Rodzaj",
        *(f"{{a:%Y-%m-%d}} {{hour}}:00;{{kwh:c}};{way}" for way in ("pobór", "oddanie")),
    ),
    "HomeWizard": Layout(
        "Europe/Amsterdam",
        "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W",
        "{a:%Y-%m-%d %H:%M},{drew},5120.200,{gave},2310.800,{kw:k}",
        minutes=15,
    ),
    "Enphase": Layout(
        PACIFIC,
        "Date/Time,Energy Produced (Wh),Energy Consumed (Wh),Exported to Grid (Wh),Imported from Grid (Wh)",
        "{a:%m/%d/%Y %H:%M},{fed:k},{kwh:k},{fed:k},{kwh:k}",
        minutes=15,
    ),
    "ESB Networks": Layout(
        "Europe/Dublin",
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        *(f"1001,317,{{kw}},Active {way} Interval (kW),{{b:%d-%m-%Y %H:%M}}" for way in ("Import", "Export")),
        minutes=30,
    ),
    "E-REDES": Layout(
        "Europe/Lisbon",
        "CPE;PT1;;\nIntervalo:;15 min;;\n;;;\nData;Hora;Consumo registado (kW);Estado",
        "{b:%Y/%m/%d};{b:%H:%M};{kw:c};Real",
        minutes=15,
    ),
    "Tesla": Layout(
        "Australia/Brisbane",
        "Date time,Home (kW),Solar (kW),Powerwall (kW),Grid (kW),Energy Remaining (%)",
        "{a:%Y-%m-%dT%H:%M:%S}+10:00,{kwh},{fed},0,{net},50",
    ),
}
