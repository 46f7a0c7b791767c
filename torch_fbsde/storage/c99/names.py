"""Which names a C function may have, beside the standard libraries of C and C++."""

from __future__ import annotations

import ctypes
import ctypes.util
import re
import sys
from pathlib import Path

# Those of C and of C++, and the macros, types and functions for which a library has no symbol.
_WORDS = """alignas alignof alloca and and_eq asm assert at_quick_exit
    atexit auto bitand bitor bool break case catch char class co_await co_return co_yield compl
    complex concept const const_cast consteval constexpr constinit continue decltype default delete
    do double dynamic_cast else enum errno explicit export extern false fd_set float for fpclassify
    friend goto if imaginary inline int iscanonical iseqsig isfinite isgreater isgreaterequal isinf
    isless islessequal islessgreater isnan isnormal issignaling issubnormal isunordered iszero
    jmp_buf linux long main math_errhandling mutable namespace new noexcept noreturn not not_eq
    nullptr offsetof operator or or_eq private protected public real register reinterpret_cast
    requires restrict return short signbit signed sizeof static static_assert static_cast std stderr
    stdin stdout struct switch template this thread_local throw true try typedef typeid typename
    typeof u_char u_int u_long u_short uint ulong union unix unsigned ushort using va_arg va_copy
    va_end va_list va_start virtual void volatile while xor xor_eq BUFSIZ EOF FILE HUGE_VAL I
    INFINITY NAN NULL""".split()  # noqa: SIM905
# On the include path, a header of one of these names would hide the library's own.
_HEADERS = """alloca assert complex ctype endian errno fcntl features fenv float inttypes iso646
    limits locale malloc math memory pthread sched setjmp signal stdarg stdatomic stdbool stddef
    stdint stdio stdlib string strings tgmath threads time uchar unistd wchar
    wctype""".split()  # noqa: SIM905


def _is_in_c_library(name: str) -> bool:
    """A second function of that name would replace the library's in the whole program."""
    names = ["ucrtbase"] if sys.platform == "win32" else map(ctypes.util.find_library, ("c", "m"))
    return any(hasattr(ctypes.CDLL(library), name) for library in names)


def name_of(path: Path) -> str:
    """That of the function in this file."""
    name = path.stem
    is_identifier = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)
    is_reserved = name in _WORDS or name.lower() in _HEADERS or name.endswith("_t")
    if not is_identifier or is_reserved or _is_in_c_library(name):
        raise ValueError(
            f"The file's name {name!r} becomes that of the function, and C does not allow it. Use "
            "letters, digits and underscores, as in law.c, and no word of C, of C++ or of their "
            "standard libraries."
        )
    return name
