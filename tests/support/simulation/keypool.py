"""RSA keys for simulations, made once per test process.

Ten years of a fleet use a hundred keys, and finding their primes would take longer than the rest
of the test. So every pair of a few primes makes a key. Such keys protect nothing, since any two
that share a prime give each other away, but they are distinct and they sign like any other.
"""

import functools
import math

from cryptography.hazmat.primitives.asymmetric import rsa

_generate = rsa.generate_private_key  # the real one, which a simulation replaces


@functools.cache
def _two_primes(number, exponent, bits):
    numbers = _generate(exponent, bits).private_numbers()
    return numbers.p, numbers.q


@functools.cache
def pooled_key(number, exponent, bits):
    """A different key for each number from 0 up."""
    high = (1 + math.isqrt(1 + 8 * number)) // 2
    low = number - high * (high - 1) // 2
    p, q = (_two_primes(index // 2, exponent, bits)[index % 2] for index in (high, low))
    d = pow(exponent, -1, math.lcm(p - 1, q - 1))
    public = rsa.RSAPublicNumbers(exponent, p * q)
    numbers = rsa.RSAPrivateNumbers(p, q, d, d % (p - 1), d % (q - 1), pow(q, -1, p), public)
    return numbers.private_key(unsafe_skip_rsa_key_validation=True)
