"""What a user has added to an output file: no part of the result, and kept when it is redone."""

import h5py

from aggsim.config.stored import read_stored_experiment
from aggsim.storage import layout

# The attributes that aggsim gives to its groups and datasets, apart from the ties below.
_MEMBER_ATTRIBUTES = ("CLASS", "NAME", layout.OWN_COLUMNS, layout.LATTICE_DATASET)
# The attributes that tie a dataset to its coordinates, by addresses that hold in one file only.
_SCALE_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")


def own_columns(history: h5py.Group) -> dict[str, h5py.Dataset]:
    """Return the datasets of a history that aggsim wrote, by name."""
    if layout.OWN_COLUMNS in history.attrs:
        names = history.attrs[layout.OWN_COLUMNS].split()
    else:
        names = sorted(name for name in layout.COLUMNS_OF_VERSION_1 if name in history)
    return {name: history[name] for name in names}


def _own_members(file: h5py.File) -> set[str]:
    """Return the paths of the groups and datasets that aggsim wrote into a file."""
    keys = read_stored_experiment(file.attrs[layout.SPEC])
    names = [*layout.snapshot_names(keys), *"xyz"[: file[layout.DENSITY].ndim - 1]]
    names += [layout.TIME, layout.VECTOR_AXIS, layout.HISTORY, layout.CHECKPOINT]
    if layout.POSITIONS_DATASET in file:
        names += [layout.POSITIONS_DATASET, layout.PARTICLE_AXIS, *layout.PARTICLE_DATA.values()]
    paths = {f"{group}/{name}" for group in ("", f"/{layout.CHECKPOINT}") for name in names}
    return paths | {column.name for column in own_columns(file[layout.HISTORY]).values()}


def has_additions(file: h5py.File) -> bool:
    """Whether a result has any member or attribute that aggsim did not write."""
    members = {
        f"{group.rstrip('/')}/{name}"
        for group in ("/", f"/{layout.HISTORY}", f"/{layout.CHECKPOINT}")
        for name in file[group]
    }
    if members - _own_members(file):
        return True
    own = {*layout.FILE_ATTRIBUTES, *layout.VERDICT_ATTRIBUTES[int(file.attrs[layout.FORMAT])]}
    inner = {name for path in members for name in file[path].attrs}
    return bool({*file.attrs} - own or inner - {*_MEMBER_ATTRIBUTES, *_SCALE_LINKS})


def copy_additions(earlier: h5py.File, file: h5py.File) -> None:
    """Copy everything of the user's in `earlier` that the freshly laid out `file` lacks.

    A user's attribute whose name aggsim has since taken gets the prefix `user_`.
    """
    _copy_missing(earlier, file, _own_members(earlier))
    version = int(earlier.attrs[layout.FORMAT])
    taken_since = {*layout.AccuracyReport._fields} - {*layout.VERDICT_ATTRIBUTES[version]}
    for name in earlier.attrs.keys() & taken_since:
        file.attrs[f"user_{name}"] = earlier.attrs[name]
    earlier.visititems(
        lambda name, old: _attach_dimension_scales(old, file[name]) if name in file else None
    )


def _copy_missing(old: h5py.HLObject, new: h5py.HLObject, skipped: set[str]) -> None:
    """Copy the attributes, links and members that `new` lacks from `old`, but for some paths."""
    for name in old.attrs:
        if name not in new.attrs and name not in _SCALE_LINKS:
            new.attrs.create(name, old.attrs[name], dtype=old.attrs.get_id(name).dtype)
    if not isinstance(old, h5py.Group):
        return
    for name in old:
        if name in new:
            _copy_missing(old[name], new[name], skipped)
        elif f"{old.name.rstrip('/')}/{name}" in skipped:
            continue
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


def _attach_dimension_scales(old: h5py.HLObject, new: h5py.HLObject) -> None:
    """Tie a copied dataset to the coordinates that are named as its original's, if they fit."""
    if _SCALE_LINKS[0] in old.attrs and _SCALE_LINKS[0] not in new.attrs:
        for before, now in zip(old.dims, new.dims, strict=True):
            for scale in before.values():
                # The times may grow, but the coordinates of another mesh do not fit.
                if (own := new.file.get(scale.name)) and own.maxshape in ((None,), scale.maxshape):
                    now.attach_scale(own)
