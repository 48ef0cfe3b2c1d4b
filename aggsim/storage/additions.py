"""What a user has added to an output file: no part of the result, and kept by a resume."""

import h5py

from aggsim.storage import layout

# The attributes that tie a dataset to its coordinates, by addresses that hold in one file only.
_SCALE_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")


def own_columns(history: h5py.Group) -> dict[str, h5py.Dataset]:
    """Return the datasets of a history that aggsim wrote, by name."""
    if layout.OWN_COLUMNS in history.attrs:
        names = history.attrs[layout.OWN_COLUMNS].split()
    else:
        names = sorted(name for name in layout.COLUMNS_OF_VERSION_1 if name in history)
    return {name: history[name] for name in names}


def copy_additions(earlier: h5py.File, file: h5py.File) -> None:
    """Copy everything in `earlier` that the freshly laid out `file` lacks.

    A user's attribute whose name aggsim has since taken gets the prefix `user_`.
    """
    _copy_missing(earlier, file)
    version = int(earlier.attrs[layout.FORMAT])
    taken_since = {*layout.AccuracyReport._fields} - {*layout.VERDICT_ATTRIBUTES[version]}
    for name in earlier.attrs.keys() & taken_since:
        file.attrs[f"user_{name}"] = earlier.attrs[name]
    earlier.visititems(lambda name, old: _attach_scales(old, file[name]))


def _copy_missing(old: h5py.HLObject, new: h5py.HLObject) -> None:
    """Copy the attributes, members and links that `new` lacks from `old`, at every depth."""
    for name in old.attrs:
        if name not in new.attrs and name not in _SCALE_LINKS:
            new.attrs.create(name, old.attrs[name], dtype=old.attrs.get_id(name).dtype)
    if not isinstance(old, h5py.Group):
        return
    for name in old:
        if name in new:
            _copy_missing(old[name], new[name])
        elif isinstance(link := old.get(name, getlink=True), h5py.HardLink):
            old.copy(name, new)
            _drop_scale_links(new[name])
        else:
            new[name] = link


def _drop_scale_links(copy: h5py.HLObject) -> None:
    """Remove the stale ties to coordinates from a copied object and from all inside it."""
    items = [copy]
    if isinstance(copy, h5py.Group):
        copy.visititems(lambda _, item: items.append(item))
    for item in items:
        for name in item.attrs.keys() & set(_SCALE_LINKS):
            del item.attrs[name]


def _attach_scales(old: h5py.HLObject, new: h5py.HLObject) -> None:
    """Tie a copied dataset to the coordinates of the same names as its original's."""
    if _SCALE_LINKS[0] in old.attrs and _SCALE_LINKS[0] not in new.attrs:
        for before, now in zip(old.dims, new.dims, strict=True):
            for scale in before.values():
                now.attach_scale(new.file[scale.name])
