//! The arithmetic of `INCRBYFLOAT` and `HINCRBYFLOAT`.
//!
//! Redis computes in C's `long double`, whose precision depends on the processor, so members on
//! x86-64 and on ARM would store different digits. This gives the digits of x86-64 everywhere: 64
//! bits of mantissa, rounded to even.

use num_bigint::{BigInt, BigUint, Sign};

const MANTISSA_BITS: u64 = 64;
/// Numbers are held as multiples of the smallest, which is 2 to the minus this.
const UNIT_BITS: u64 = 16_445;
/// The largest is just below 2 to this.
const RANGE_BITS: u64 = 16_384;
/// No text of the allowed length brings a greater power of ten back into range.
const MAX_POWER: u64 = 11_000;
/// As in Redis.
const MAX_TEXT_BYTES: usize = 5119;
/// Redis prints this many digits after the point, and then trims the zeros.
const DECIMALS: usize = 17;

pub(crate) enum Float {
    Finite(BigInt),
    Infinite,
}

impl Float {
    /// Reads a decimal number as Redis does.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        if text.len() > MAX_TEXT_BYTES {
            return None;
        }
        let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
        let sign = if text.starts_with('-') {
            Sign::Minus
        } else {
            Sign::Plus
        };
        let text = text.strip_prefix(['+', '-']).unwrap_or(&text);
        if matches!(text, "inf" | "infinity") {
            return Some(Self::Infinite);
        }

        let (number, power) = text.split_once('e').unwrap_or((text, "0"));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let power = i64::from(power.parse::<i32>().ok()?) - fraction.len() as i64;
        let digits = [whole, fraction].concat();
        if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let digits: BigUint = digits.parse().ok()?;
        if digits == BigUint::ZERO {
            return Some(Self::Finite(BigInt::ZERO));
        }

        let ten_to = |power: i64| BigUint::from(10u8).pow(power.clamp(0, MAX_POWER as i64) as u32);
        let units = round((digits * ten_to(power)) << UNIT_BITS, ten_to(-power))?;
        (units != BigUint::ZERO).then(|| Self::Finite(BigInt::from_biguint(sign, units)))
    }

    /// The sum as Redis writes it, if it is finite.
    pub(crate) fn add(self, other: Self) -> Option<String> {
        let (Self::Finite(one), Self::Finite(other)) = (self, other) else {
            return None;
        };
        let (sign, units) = (one + other).into_parts();
        let scaled = round(units, 1u8.into())? * 10u64.pow(DECIMALS as u32);
        let scaled = divide(&scaled, &(BigUint::from(1u8) << UNIT_BITS));
        let sign = if sign == Sign::Minus && scaled != BigUint::ZERO {
            "-"
        } else {
            ""
        };
        let digits = format!("{scaled:0width$}", width = DECIMALS + 1);
        let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
        let text = format!("{sign}{whole}.{fraction}");
        Some(text.trim_end_matches('0').trim_end_matches('.').to_owned())
    }
}

/// The number nearest to a fraction of units, if it is in range.
fn round(numerator: BigUint, denominator: BigUint) -> Option<BigUint> {
    let dropped_bits = (&numerator / &denominator)
        .bits()
        .saturating_sub(MANTISSA_BITS);
    let units = divide(&numerator, &(denominator << dropped_bits)) << dropped_bits;
    (units.bits() <= UNIT_BITS + RANGE_BITS).then_some(units)
}

/// To the nearest whole number, and from halfway to the even one.
fn divide(numerator: &BigUint, denominator: &BigUint) -> BigUint {
    let quotient = numerator / denominator;
    let twice_left = (numerator - &quotient * denominator) << 1;
    let is_halfway = twice_left == *denominator;
    let up = twice_left > *denominator || (is_halfway && quotient.bit(0));
    quotient + u8::from(up)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_have_the_digits_of_redis_on_x86_64() {
        let sums = [
            ("10.5", "0.1", Some("10.6")),
            ("1000.1", ".1", Some("1000.19999999999999996")),
            ("5.0e3", "+2E2", Some("5200")),
            ("1", "-1.", Some("0")),
            ("-1e-30", "0", Some("0")),
            ("-0.3", "0.1", Some("-0.2")),
            ("18446744073709551616", "1", Some("18446744073709551616")),
            ("18446744073709551616", "3", Some("18446744073709551620")),
            ("1e30", "1e-4950", Some("1000000000000000000024696061952")),
            ("1e4932", "1e4932", None),
            ("1", "-INF", None),
        ];
        for (one, other, sum) in sums {
            let [one, other] = [one, other].map(|text| Float::parse(text.as_bytes()).unwrap());
            assert_eq!(one.add(other).as_deref(), sum);
        }
    }

    #[test]
    fn malformed_numbers_and_those_out_of_range_are_refused() {
        for text in [
            "", ".", " 1", "1 ", "1e", "--1", "1_0", "1.2.3", "nan", "1e4933", "1e-4952",
            "1e999999",
        ] {
            assert!(Float::parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}
