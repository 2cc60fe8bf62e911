"""Copies a store so that the copy is sound at every moment, and can be taken up again."""

import json
from collections.abc import Callable
from itertools import chain

from sweepax.errors import InputError, brief, store_faults
from sweepax.running.audit_record import AUDIT
from sweepax.running.progress import progress_bar
from sweepax.running.provenance import record_notices, record_plot, record_resumption
from sweepax.running.sweep import check_same
from sweepax.service.messages import Files
from sweepax.storage.folders import Location, folder_at
from sweepax.storage.layout import METADATA
from sweepax.storage.store import Store, root_chunks
from sweepax.storage.writer import writer_for


def copy_store(
    files: Files, read: Callable[[str], bytes], to: Location, overwrite: bool, progress: bool
) -> None:
    for key in chain(files.skeleton, *files.chunks):
        if {"", ".", ".."} & set(key.split("/")):
            raise InputError(f"the service lists a file outside its store: {brief(key)}")
    root = json.loads(read(METADATA))
    attrs, chunks = root["attributes"], root_chunks(root)
    with store_faults(), writer_for(folder := folder_at(to)) as writer:
        if (found := writer.existing()) and not overwrite:
            check_same(found, json.loads(attrs["spec"]), chunks.shape)
            if found.chunks != chunks:
                raise InputError(f"{to} holds this sweep in other chunks. Overwrite it, to copy")
            record_resumption(writer, found, attrs)
            record_plot(writer, found, attrs)
        else:
            writer.begin({key: read(key) for key in files.skeleton})
        copy = Store(folder)
        done = (tally := copy.tally()).points
        with progress_bar(chunks.points, done, progress) as report:
            for keys in files.chunks:
                if (index := copy.chunk_of(keys[-1])) is not None and index not in tally.chunks:
                    folder.write((key, read(key)) for key in keys)
                    report(done := done + chunks[index].size)
        if found and done == chunks.points:
            record_notices(writer, copy.tally())
            if (audit := attrs.get(AUDIT)) != found.attrs.get(AUDIT):
                writer.update({AUDIT: audit})
