//! Password hashes and one-time passwords.

use super::bounded;
use crate::module::Module;
use argon2::Argon2;
use argon2::password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash};
use kc3_lang::{Fault, FaultKind, Value, number};
use kc3_vm::arguments::{Argument, out_of_range};
use kc3_vm::{Builtin, Outcome, Stop};
use num_traits::ToPrimitive;
use parking_lot::Mutex;
use ring::hmac;
use std::sync::LazyLock;
use std::time::SystemTime;

/// SHA-512-crypt takes time by the square of this. The C library has the same limit.
const LONGEST_SHA512_PASSWORD: usize = 512;
const NEW_SHA512_ROUNDS: u32 = 123_456;
const CRYPT_ALPHABET: &[u8; 64] =
    b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const TOTP_STEP_SECONDS: u64 = 30;

pub(crate) static CRYPT: Module = Module {
    name: "Crypt",
    builtins: &[
        Builtin::native("hash_password(password)", "An Argon2id hash with a new salt.", |_, a| {
            slowly(a, |a| {
                let hash = Argon2::default().hash_password(a[0].bytes()?);
                Ok(hash.map_err(|error| out_of_range(error.to_string()))?.to_string().into())
            })
        }),
        Builtin::native(
            "check_password(password, hash)",
            "Whether the password gave this Argon2 or SHA-512-crypt hash.",
            |_, a| slowly(a, check),
        ),
        Builtin::native(
            "sha512(password, setting)",
            "The SHA-512-crypt hash for a setting such as `\"$6$rounds=123456$SALT$\"`.",
            |_, a| slowly(a, |a| sha512(a[0].bytes()?, a[1].text()?).map(Value::from)),
        ),
        Builtin::native(
            "sha512_hash_password(password)",
            "A SHA-512-crypt hash with a new salt.",
            |_, a| {
                slowly(a, |a| {
                    let mut salt = [0; 16];
                    getrandom::fill(&mut salt)
                        .map_err(|error| Fault::new(FaultKind::Io, error.to_string()))?;
                    let salt: String = salt.iter().map(|&byte| crypt_digit(byte.into())).collect();
                    sha512(a[0].bytes()?, &format!("$6$rounds={NEW_SHA512_ROUNDS}${salt}"))
                        .map(Value::from)
                })
            },
        ),
        Builtin::native("sha512_check_password(password, hash)", "As `check_password`.", |_, a| {
            slowly(a, check)
        }),
    ],
    source: "",
};

pub(crate) static BASE32: Module = Module {
    name: "Base32",
    builtins: &[
        Builtin::heavy("encode(s)", "By RFC 4648, with `=` padding.", |a| {
            bounded(data_encoding::BASE32.encode(a[0].bytes()?))
        }),
        Builtin::heavy(
            "decode(s)",
            "The inverse of `encode`, in either case. Padding and white space are passed over.",
            |a| bounded(decode_base32(a[0].bytes()?)?),
        ),
    ],
    source: "",
};

pub(crate) static HOTP: Module = Module {
    name: "HOTP",
    builtins: &[Builtin::heavy(
        "value(key, counter)",
        "Six digits as a string, by RFC 4226.",
        |a| {
            let counter = number::to_big(&a[1]).and_then(|counter| counter.to_u64());
            let counter =
                counter.ok_or_else(|| Fault::expected("a counter that fits a U64", &a[1]))?;
            Ok(hotp(a[0].bytes()?, counter).into())
        },
    )],
    source: "",
};

pub(crate) static TOTP: Module = Module {
    name: "TOTP",
    builtins: &[Builtin::heavy(
        "is_valid?(code, base32_secret, window)",
        "Whether the code is that of now by RFC 6238, or of up to `window` steps of 30 s to either side.",
        is_valid,
    )],
    source: r#"
## uri(issuer, account, base32_secret)
## The `otpauth://totp/` URI for an authenticator app.
def uri = fn (issuer, account, secret) {
  [issuer, account, secret] = List.map([issuer, account, Str.subst(secret, "=", "")], URL.escape_component)
  "otpauth://totp/#{issuer}:#{account}?secret=#{secret}&issuer=#{issuer}"
}
"#,
};

/// Hashes on another thread. Argon2 takes 19 MiB, so no more run at once than there are cores.
fn slowly(arguments: &mut [Value], work: fn(&[Value]) -> Result<Value, Fault>) -> Outcome {
    static LANES: LazyLock<Vec<Mutex<()>>> = LazyLock::new(|| {
        (0..std::thread::available_parallelism().map_or(1, usize::from))
            .map(|_| Mutex::new(()))
            .collect()
    });
    let arguments: Vec<Value> = arguments.iter_mut().map(Value::take).collect();
    Err(Stop::future(kc3_scheduler::compute(move || {
        let free = LANES.iter().find_map(Mutex::try_lock);
        let _lane = free.unwrap_or_else(|| LANES[fastrand::usize(..LANES.len())].lock());
        work(&arguments)
    })))
}

/// Takes the same time wherever they differ.
fn are_equal(a: &[u8], b: &[u8]) -> bool {
    let key = hmac::Key::new(hmac::HMAC_SHA256, b"");
    hmac::verify(&key, a, hmac::sign(&key, b).as_ref()).is_ok()
}

fn check(arguments: &[Value]) -> Result<Value, Fault> {
    const MOST_KIBIBYTES: u32 = 4 << 20;
    let (password, hash) = (arguments[0].bytes()?, arguments[1].text()?);
    if hash.starts_with("$6$") {
        let fits = password.len() <= LONGEST_SHA512_PASSWORD;
        return Ok((fits && are_equal(sha512(password, hash)?.as_bytes(), hash.as_bytes())).into());
    }
    let is_usable = |hash: &PasswordHash| {
        let costs = argon2::Params::try_from(hash);
        hash.algorithm.as_str().starts_with("argon2")
            && costs.is_ok_and(|it| it.m_cost() <= MOST_KIBIBYTES)
    };
    // The message leaves the argument out, since it may be the password.
    let unknown =
        || Fault::new(FaultKind::Type, "the second argument is no Argon2 or SHA-512-crypt hash");
    let hash = PasswordHash::new(hash).ok().filter(is_usable).ok_or_else(unknown)?;
    Ok(Argon2::default().verify_password(password, &hash).is_ok().into())
}

fn crypt_digit(bits: u32) -> char {
    CRYPT_ALPHABET[bits as usize % 64].into()
}

/// The crate writes whole hashes only for salts of its own making, so the text is put together here.
fn sha512(password: &[u8], setting: &str) -> Result<String, Fault> {
    let malformed =
        || Fault::new(FaultKind::Syntax, "expected a setting such as \"$6$rounds=123456$SALT$\"");
    if password.len() > LONGEST_SHA512_PASSWORD {
        return Err(out_of_range(format!(
            "the password is longer than {LONGEST_SHA512_PASSWORD} bytes"
        )));
    }
    let mut parts = setting.strip_prefix("$6$").ok_or_else(malformed)?.split('$').peekable();
    let rounds = parts
        .next_if(|part| part.starts_with("rounds="))
        .map(|part| part["rounds=".len()..].parse::<u64>());
    let rounds =
        rounds.transpose().map_err(|_| malformed())?.map(|it| it.clamp(1000, 999_999_999) as u32);
    let salt = parts.next().unwrap_or_default();
    let salt = &salt[..salt.floor_char_boundary(16)];
    let costs =
        rounds.map_or(Ok(Default::default()), sha_crypt::Params::new).map_err(|_| malformed())?;
    let digest = sha_crypt::sha512_crypt(password, salt.as_bytes(), costs);
    let mut hash =
        format!("$6${}{salt}$", rounds.map_or(String::new(), |it| format!("rounds={it}$")));
    for group in 0..21 {
        let byte = |place: usize| u32::from(digest[group + 21 * ((group + place) % 3)]);
        let bits = byte(0) << 16 | byte(1) << 8 | byte(2);
        hash.extend([0, 6, 12, 18].map(|shift| crypt_digit(bits >> shift)));
    }
    hash.extend([0, 6].map(|shift| crypt_digit(u32::from(digest[63]) >> shift)));
    Ok(hash)
}

fn decode_base32(text: &[u8]) -> Result<Vec<u8>, Fault> {
    static LENIENT: LazyLock<data_encoding::Encoding> = LazyLock::new(|| {
        let mut rules = data_encoding::BASE32_NOPAD_NOCASE.specification();
        (rules.check_trailing_bits, rules.ignore) = (false, "= \t\r\n".into());
        rules.encoding().expect("these rules do not contradict each other")
    });
    LENIENT.decode(text).map_err(|error| Fault::new(FaultKind::Syntax, error.to_string()))
}

fn hotp(key: &[u8], counter: u64) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key);
    let tag = hmac::sign(&key, &counter.to_be_bytes());
    let start = usize::from(tag.as_ref()[19] & 0xf);
    let word = u32::from_be_bytes(std::array::from_fn(|index| tag.as_ref()[start + index]));
    format!("{:06}", (word & 0x7fff_ffff) % 1_000_000)
}

fn is_valid(arguments: &mut [Value]) -> Result<Value, Fault> {
    const WIDEST_WINDOW: u64 = 1000;
    let (code, key) = (arguments[0].bytes()?, decode_base32(arguments[1].bytes()?)?);
    let window = Some(arguments[2].count()? as u64).filter(|&steps| steps <= WIDEST_WINDOW);
    let window = window
        .ok_or_else(|| out_of_range(format!("a window has at most {WIDEST_WINDOW} steps")))?;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / TOTP_STEP_SECONDS;
    let mut steps = now.saturating_sub(window)..=now + window;
    Ok(steps.any(|step| are_equal(hotp(&key, step).as_bytes(), code)).into())
}
