"""What a column's title means: the usual names of forest censuses and trajectory exports."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

METRES_PER_UNIT = {
    name: metres
    for metres, names in (
        (1.0, "m metre metres meter meters"),
        (0.1, "dm"),
        (0.01, "cm centimetre centimetres centimeter centimeters"),
        (0.001, "mm millimetre millimetres millimeter millimeters"),
        (1000.0, "km"),
        (0.0254, "in inch inches"),
        (0.3048, "ft foot feet"),
        (0.9144, "yd yard yards"),
    )
    for name in names.split()
}
SIZE_NAMES = {
    name: kind
    for kind, names in (
        ("radius", "radius r"),
        ("diameter", "dbh diameter diam dia diameteratbreastheight diameterbreastheight d bhd dap"),
        ("diameter", "dhp durchmesser diametre diametro"),
        ("girth", "girth circumference gbh circ umfang"),
    )
    for name in names.split()
}
# These count only in a table that has none of the names above.
_RARER_SIZES = {
    name: kind
    for kind, names in (
        ("diameter", "diamètre diámetro diâmetro stammdurchmesser stamdiameter pierśnica"),
        ("diameter", "диаметр 胸高直径 直径 胸径 胸徑 胸高直徑 흉고직경"),
        ("girth", "circonférence circonference circunferencia circunferência circonferenza"),
        ("girth", "stammumfang stamomtrek obwód 幹周 幹周り 幹回り 胸高周囲長 胸高周囲"),
    )
    for name in names.split()
}
_PLAIN_SIZES = {"radius", "r", "dbh", "diameter", "diam", "dia", "girth", "circumference"}
_PLAIN_SIZES.add("diameteratbreastheight")
_OF_A_TRUNK = re.compile(r"dbh|bhd|gbh|girth|circumf|breast")
_NOT_A_TRUNK = re.compile(
    r"crown|canopy|krone|growth|incr|class|error|id$|height|code|flag|range|date|mean|unit"
)
OF_TREES = re.compile(
    r"(?<!s)tree|species|(?<!sy)stem|baum|arbre|[aá]rbol|esp[eèé]ci?e|дерев|[樹树]|수종", re.I
)
GROUPS = re.compile(
    r"(plot|subp|subplot|site|stand|transect|block|parcelle|parcela|placette|location|quadrat)"
    r"(id|name|no|nr|number|code)?"
)
STEM_IDS = re.compile(r"id|tag|no|nr|number")  # the words stem and tree are no part of a name
CENSUSES = re.compile(
    r"(plot)?(census|survey|inventory|inv|measurement|meas|visit|year|yr|jahr|année|annee|año)"
    r"(id|no|nr|number|year|yr)?|調査年度?"
)
TRACKS = re.compile(
    r"id|(agent|drone|robot|uav|cf|vehicle|body|object|person|ped|pedestrian|track|route|traj"
    r"|trajectory|run|trial|episode)(id|name|no|nr|number)?|name|.*childframeid"
)
# Names of x and y, the most reliable first. The first rank that a table has is read.
_RANKS = (
    r"(?P<axis>[xy])",
    r"(?P<axis>east|north)(ing)?|(g|utm|pos)(?P<axis2>[xy])|utm(?P<axis3>[en])|(?P<axis4>[xy])coord",
    r"(p|t|plot|field|current|global|world|map|loc|stemloc|prsr|stateestimate)(?P<axis>[xy])"
    r"|(?P<axis2>[xy])(field|plot|global|world|map|loc|utm)"
    r"|(field|msg)?((pose)+|point|((transforms\d+)?transform)?translation|)(?P<axis3>[xy])",
    r"(decimal)?(?P<axis>lon|lng|lat)(g|gitude|itude)?(dd|deg|degrees|wgs84)?",
)
_FIRST_AXIS = {"x", "east", "e", "lon", "lng"}
_LONGITUDES = "経度 经度 經度 경도 долгота längengrad longitud longitudine lengtegraad"
_LATITUDES = "緯度 纬度 위도 широта breitengrad latitud latitudine breedtegraad"
# Names of x and y in other languages, which come after all ranks.
_TRANSLATED = ((_LONGITUDES, _LATITUDES), ("rechtswert ostwert este", "hochwert nordwert norte"))
_TWINS = (
    ("x", "y"),
    ("east", "north"),
    ("lon", "lat"),
    ("long", "lat"),
    ("rechts", "hoch"),
)
# Words of a title that show it to be of a place, of another vector, or of a row's label.
_OF_A_PLACE = re.compile(
    r"pos(e|ition)?|[ck]oord.*|location|utm.*|nad\d+|east(ing)?|lon(g|gitude)?|rechts.*"
    r"|odom.*|est(imated?)?|gt|truth|tree|stem|trunk|world|map|global|translation"
)
_OF_ANOTHER_VECTOR = re.compile(
    r"[vq][xyen]?|vel.*|speed|linear|angular|twist|orient.*|rot.*|quat.*|acc.*|gyr.*|mag.*|force"
    r"|cov.*|std.*|sd|sigma|var.*|err.*|offset|delta|size|scale|crown|pixels?"
)
_OF_A_LABEL = re.compile(
    r"(.*[^a-z]|f|object|tree|stem)?id|no|nr|number|tag|seq|index|frame|t|.*time(stamp)?|year|.*番号"
)
_BEARING = re.compile(r"(azimuth?|azmth|azim|azi|az|bearing)(deg|degrees|gon|grad|rad)?")
_RANGE = re.compile(r"(horizontal|h)?(distance|dist|distanz|entfernung)")
_FILLER = {"coord", "coordinate", "coordinates", "pos", "position", "utm", "tree", "stem", "trunk"}
_GLUED_UNIT = re.compile(r"(dbh|bhd|gbh|diameter|radius|[\u3040-\ud7af]+)([cm]?m|in)")
_BREAST_HEIGHT = re.compile(r"(?<!\d)(1[.,_]3\d?[ _]?m|130[ _]?cm|4[.,]5[ _]?ft)(?![a-z])", re.I)


@dataclass(frozen=True)
class Column:
    """A header cell, such as ``DBH (cm)``, taken apart."""

    index: int
    title: str
    name: str
    unit: str | None

    @property
    def size_kind(self) -> str | None:
        """Whether it is a trunk's diameter, radius or girth. A year may follow the name."""
        name = self.name.rstrip("0123456789").removesuffix("at")
        return SIZE_NAMES.get(name) or _RARER_SIZES.get(name)

    @property
    def in_degrees(self) -> bool:
        """Whether it is a longitude or a latitude."""
        return (
            bool(re.fullmatch(_RANKS[-1], self.name))
            or self.name.endswith(("deg", "degrees"))
            or self.name in f"{_LONGITUDES} {_LATITUDES}".split()
        )

    @property
    def of_a_place(self) -> bool:
        """Whether the title speaks of a position, as ``odom_x`` does and ``odom_vx`` does not."""
        return self._mentions(_OF_A_PLACE) and not self.of_another_vector

    @property
    def of_another_vector(self) -> bool:
        """Whether the title speaks of a velocity, a rotation, an error or the like."""
        return self._mentions(_OF_ANOTHER_VECTOR)

    @property
    def of_a_label(self) -> bool:
        """Whether the title speaks of an id or a time."""
        return self._mentions(_OF_A_LABEL)

    def _mentions(self, word: re.Pattern[str]) -> bool:
        return any(map(word.fullmatch, words_of(self.title[:200])))


Pair = tuple[Column, Column]


def words_of(title: str) -> list[str]:
    """Split a title at punctuation and at capitals, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]*\b)", " ", unicodedata.normalize("NFKC", title))
    return re.findall(r"[^\W_]+", spaced.lower())


def column_of(index: int, title: str) -> Column:
    """Take a title apart. The 1.3 m of breast height is no unit."""
    words = [w for w in words_of(_BREAST_HEIGHT.sub(" ", title[:200])) if w not in _FILLER]
    if glued := _GLUED_UNIT.fullmatch("".join(words)):
        words = list(glued.groups())
    units = [
        k
        for k, word in enumerate(words)
        if k and word in METRES_PER_UNIT and (word != "in" or k == len(words) - 1)
    ]
    unit = words.pop(units[-1]) if units else None
    if unit and len(words) > 1 and words[-1] == "in":  # "diameter in cm"
        words.pop()
    return Column(index, title.strip(), "".join(words), unit)


def position_columns(columns: Sequence[Column]) -> tuple[list[Column], list[Column]]:
    """Return the candidates for x and for y that have the surest names."""
    for ranks in (_RANKS[:1], _RANKS[:2], _RANKS[:3], _RANKS[3:]):
        found: tuple[list[Column], list[Column]] = [], []
        for column in columns:
            match = next(filter(None, (re.fullmatch(rank, column.name) for rank in ranks)), None)
            if match:
                axis = next(filter(None, match.groupdict().values()))
                found[axis not in _FIRST_AXIS].append(column)
        if all(found):
            return found
    for names in _TRANSLATED:
        xs, ys = ([column for column in columns if column.name in of.split()] for of in names)
        if xs and ys:
            return xs, ys
    return [], []


def twin_columns(columns: Sequence[Column]) -> list[Pair]:
    """Return the pairs whose titles differ only as x does from y."""
    by_title = {column.title.lower(): column for column in columns}
    return [
        (column, by_title[other])
        for title, column in by_title.items()
        for first, second in _TWINS
        for match in re.finditer(first, title)
        if (other := title[: match.start()] + second + title[match.end() :]) in by_title
    ]


def polar_columns(columns: Sequence[Column]) -> tuple[list[Column], list[Column]]:
    """Return the candidates for an azimuth and for a distance, if there are both."""
    bearings, ranges = (
        [c for c in columns if form.fullmatch(c.name)] for form in (_BEARING, _RANGE)
    )
    return (bearings, ranges) if bearings and ranges else ([], [])


def size_columns(columns: Sequence[Column]) -> list[Column]:
    """Return the columns that are titled as a trunk's size. Plainer titles exclude the others."""
    known = [column for column in columns if column.size_kind]
    plain = [column for column in known if column.name in _PLAIN_SIZES]
    usual = [column for column in known if column.name.rstrip("0123456789") not in _RARER_SIZES]
    worded = [column for column in usual if len(column.name) > 1]
    for found in ([column for column in plain if column.unit], worded, usual, known):
        if found:
            return found
    return []


def likely_sizes(columns: Sequence[Column]) -> list[tuple[str, Column]]:
    """Return the columns whose titles only mention a trunk's size, each with its kind."""
    return [
        ("girth" if re.search("gbh|girth|circ", column.name) else "diameter", column)
        for column in columns
        if _OF_A_TRUNK.search(column.name) and not _NOT_A_TRUNK.search(column.name)
    ]
