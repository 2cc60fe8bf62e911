"""A launch's buffers, which check every address, and who has read and written each byte."""

import numpy as np

from ptx import Fault

POISON = 0xA5  # in whatever a GPU would leave unset
_APART = 40  # bits between the addresses of buffers
_NOBODY, _SEVERAL = -1, -2
_SECTOR, _WARP = 32, 32  # bytes that a GPU moves at once, and threads that share a request


class Buffer:
    def __init__(self, array, writable, filled):
        self.bytes, self.writable = array.reshape(-1).view(np.uint8), writable
        self.filled = np.full(self.bytes.size, filled)
        self.reader, self.writer = np.full((2, self.bytes.size), _NOBODY, np.int32)
        self.owner = None  # the block of each byte, if it is shared memory
        if not filled:
            self.bytes[:] = POISON


class Memory:
    def __init__(self):
        self._buffers, self._shared, self._block = {}, None, None
        self.asked = self.moved = 0  # bytes. They are alike if access is coalesced

    def add(self, array, writable=True, filled=True):
        """Returns its address."""
        number = len(self._buffers) + 1
        self._buffers[number] = Buffer(array, writable, filled)
        return number << _APART

    def share(self, size, blocks, block):
        """Gives each of the resident `blocks`, of `block` threads, its own shared memory."""
        address = self.add(np.empty(size * len(blocks), np.uint8), filled=False)
        self._shared, self._block = self._buffers[address >> _APART], block
        self._shared.owner = np.repeat(blocks, size)
        return address

    def synchronise(self, blocks):
        """After a barrier, the threads of these resident blocks may use what the others did."""
        for marks in (self._shared.reader, self._shared.writer) if self._shared else ():
            marks.reshape(len(blocks), -1)[blocks] = _NOBODY

    def load(self, addresses, dtype, threads):
        buffer, index, places = self._find(addresses, dtype, threads)
        who = threads[:, None]
        if not buffer.filled[places].all():
            raise Fault("it reads what was never written")
        if buffer.writable:
            if _others(buffer.writer[places], who):
                raise Fault("it reads what another thread writes")
            earlier = buffer.reader[places]
            buffer.reader[places] = who
            shared = (buffer.reader[places] != who) | ((earlier != _NOBODY) & (earlier != who))
            buffer.reader[places[shared]] = _SEVERAL
        return buffer.bytes.view(dtype)[index]

    def store(self, addresses, values, threads):
        buffer, index, places = self._find(addresses, values.dtype, threads, writing=True)
        who, earlier = threads[:, None], buffer.writer[places]
        buffer.writer[places], buffer.filled[places] = who, True
        if _others(earlier, who) or _others(buffer.writer[places], who):
            raise Fault("two threads write one place")
        if _others(buffer.reader[places], who):
            raise Fault("it writes what another thread reads")
        buffer.bytes.view(values.dtype)[index] = values

    def fetch_add(self, addresses, values, threads):
        """A GPU serves threads in any order. Here the last goes first."""
        buffer, index, places = self._find(addresses, values.dtype, threads, writing=True)
        if (buffer.writer[places] >= 0).any() or (buffer.reader[places] != _NOBODY).any():
            raise Fault("a counter is also used without an atomic operation")
        buffer.writer[places] = _SEVERAL
        cells, before = buffer.bytes.view(values.dtype), np.empty_like(values)
        for k in reversed(range(len(index))):
            before[k] = cells[index[k]]
            cells[index[k]] += values[k]
        return before

    def _find(self, addresses, dtype, threads, writing=False):
        number, size = int(addresses[0]) >> _APART, dtype.itemsize
        buffer, offsets = self._buffers.get(number), addresses - np.uint64(number << _APART)
        if buffer is None or int(offsets.max()) + size > buffer.bytes.size:
            raise Fault("an address is outside its buffer")
        if (offsets % size).any():
            raise Fault("an address is misaligned")
        if writing and not buffer.writable:
            raise Fault("it writes to a buffer that XLA takes to be unchanged")
        offsets = offsets.astype(np.int64)
        if buffer.owner is None:
            self.asked += size * len(threads)
            self.moved += _SECTOR * len(set((offsets // _SECTOR << 24 | threads // _WARP).tolist()))
        elif (buffer.owner[offsets] != threads // self._block).any():
            raise Fault("an address is outside its block's shared memory")
        return buffer, offsets // size, offsets[:, None] + np.arange(size)


def _others(marks, who):
    return ((marks != _NOBODY) & (marks != who)).any()
