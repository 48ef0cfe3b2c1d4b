"""What a user has added to an output file: no part of the result, and kept by a resume."""

import h5py

from aggsim.storage.layout import (
    COLUMNS_OF_VERSION_1,
    FORMAT,
    OWN_COLUMNS,
    VERDICT_ATTRIBUTES,
    Verdict,
)

# These hold addresses, which mean nothing in another file.
_SCALE_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")


def mark_own_columns(history: h5py.Group) -> None:
    history.attrs[OWN_COLUMNS] = " ".join(history)


def own_columns(history: h5py.Group) -> dict[str, h5py.Dataset]:
    if OWN_COLUMNS in history.attrs:
        names = history.attrs[OWN_COLUMNS].split()
    else:
        names = sorted(name for name in COLUMNS_OF_VERSION_1 if name in history)
    return {name: history[name] for name in names}


def copy_additions(earlier: h5py.File, file: h5py.File) -> None:
    """Everything in `earlier` that the freshly laid out `file` lacks."""
    _copy_missing(earlier, file)
    taken_since = {*Verdict._fields} - {*VERDICT_ATTRIBUTES[int(earlier.attrs[FORMAT])]}
    for name in earlier.attrs.keys() & taken_since:
        file.attrs[f"user_{name}"] = earlier.attrs[name]
    earlier.visititems(lambda name, old: _attach_scales(old, file[name]))


def _copy_missing(old: h5py.HLObject, new: h5py.HLObject) -> None:
    for name in old.attrs:
        if name not in new.attrs and name not in _SCALE_LINKS:
            new.attrs.create(name, old.attrs[name], dtype=old.attrs.get_id(name).dtype)
    for name in old if isinstance(old, h5py.Group) else ():
        if name in new:
            _copy_missing(old[name], new[name])
        elif isinstance(link := old.get(name, getlink=True), h5py.HardLink):
            old.copy(name, new)
            _drop_scale_links(new[name])
        else:
            new[name] = link


def _drop_scale_links(copy: h5py.HLObject) -> None:
    items = [copy]
    if isinstance(copy, h5py.Group):
        copy.visititems(lambda _, item: items.append(item))
    for item in items:
        for name in item.attrs.keys() & set(_SCALE_LINKS):
            del item.attrs[name]


def _attach_scales(old: h5py.HLObject, new: h5py.HLObject) -> None:
    if _SCALE_LINKS[0] in old.attrs and _SCALE_LINKS[0] not in new.attrs:
        for before, now in zip(old.dims, new.dims, strict=True):
            for scale in before.values():
                now.attach_scale(new.file[scale.name])
