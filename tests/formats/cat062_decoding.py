"""CAT062 as libasterix reads it."""

from asterix import base
from asterix.generated import Cat_062_1_20


def decoded(content, edition=Cat_062_1_20):
    """Each record as a flat dict, such as {"040": 7, "105/LAT": 41.3}, in the items' own units."""
    blocks = base.RawDatablock.parse(base.Bits.from_bytes(content))
    assert not isinstance(blocks, ValueError), blocks
    rows = []
    for block in blocks:
        assert block.get_category() == 62
        records = edition.cv_uap.parse(block.get_raw_records())
        assert not isinstance(records, ValueError), records
        rows += [dict(_parts("", record, record.cv_items_dict)) for record in records]
    return rows


def _parts(prefix, holder, names):
    for name in names:
        item = holder.get_item(name)
        if item is None:
            continue
        variation = item.variation
        if not isinstance(variation, base.Element):
            yield from _parts(f"{prefix}{name}/", variation, _names(variation))
        elif isinstance(variation.content, base.ContentQuantity):
            yield prefix + name, variation.content.as_quantity()
        elif isinstance(variation.content, base.ContentString):
            yield prefix + name, variation.content.as_string()
        else:
            yield prefix + name, item.as_uint()


def _names(variation):
    if isinstance(variation, base.Extended):
        return ("MON", "CNF", "TSB", "TSE", "SIM")
    return variation.cv_items_dict
