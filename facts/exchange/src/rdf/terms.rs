//! RDF terms as values. IRIs and blank nodes are symbols; what RDF has no form for travels as source.

use kc3_lang::number::IntType;
use kc3_lang::{Fault, Sym, Value, View, read};
use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, Literal, NamedNode, NamedNodeRef, NamedOrBlankNode, Term};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::decimal;
use crate::source::source_of;

/// Before the name of a symbol that is no IRI.
const SYMBOL: &str = "urn:kc3:sym:";
/// Before the source of a value that stands where RDF allows no literal.
const SOURCE: &str = "urn:kc3:value:";
/// The datatype of a literal that holds source.
const SOURCE_TYPE: &str = "urn:kc3:value";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');

/// Those that Turtle is written with. The first is for symbols.
pub const PREFIXES: [(&str, &str); 3] = [
    ("kc3", SYMBOL),
    ("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("xsd", "http://www.w3.org/2001/XMLSchema#"),
];

const SIZED_INTEGERS: [(NamedNodeRef<'_>, IntType); 8] = [
    (xsd::BYTE, IntType::S8),
    (xsd::SHORT, IntType::S16),
    (xsd::INT, IntType::S32),
    (xsd::LONG, IntType::S64),
    (xsd::UNSIGNED_BYTE, IntType::U8),
    (xsd::UNSIGNED_SHORT, IntType::U16),
    (xsd::UNSIGNED_INT, IntType::U32),
    (xsd::UNSIGNED_LONG, IntType::U64),
];

fn sized_integer(text: &str, datatype: NamedNodeRef<'_>) -> Option<Value> {
    let (_, int_type) = SIZED_INTEGERS.iter().find(|(name, _)| *name == datatype)?;
    let integer = text.parse::<i128>().ok()?;
    Some(int_type.wrap(integer)).filter(|sized| *sized == integer.into())
}

fn integer_type(integer: &Value) -> NamedNodeRef<'static> {
    let sized = SIZED_INTEGERS.iter().find(|(_, it)| Some(*it) == IntType::cast_of(integer));
    sized.map_or(xsd::INTEGER, |(name, _)| *name)
}

/// Rust reads a number out of range as infinity or zero, and takes more words than RDF has.
fn spells(text: &str, float: f64) -> bool {
    let mut digits = text.bytes().take_while(|byte| !b"eE".contains(byte));
    match float {
        0.0 => !digits.any(|digit| (b'1'..=b'9').contains(&digit)),
        _ => float.is_finite() || matches!(text, "INF" | "+INF" | "-INF" | "NaN"),
    }
}

pub fn value_of(term: Term) -> Result<Value, Fault> {
    Ok(match term {
        Term::BlankNode(node) => Sym::new(&node.to_string()).into(),
        Term::NamedNode(node) => {
            match (node.as_str().strip_prefix(SYMBOL), node.as_str().strip_prefix(SOURCE)) {
                (Some(name), _) => {
                    Sym::from_bytes(&percent_decode_str(name).collect::<Vec<_>>()).into()
                }
                (_, Some(source)) => {
                    read::read_data(SOURCE, &percent_decode_str(source).decode_utf8_lossy())?
                }
                _ => Sym::new(node.as_str()).into(),
            }
        }
        Term::Literal(literal) => {
            let (text, datatype) = (literal.value(), literal.datatype());
            let known = match datatype {
                xsd::STRING => Some(text.into()),
                xsd::INTEGER => decimal::integer(text),
                xsd::DECIMAL if !text.contains(['e', 'E']) => decimal::ratio(text),
                xsd::DOUBLE => {
                    text.parse::<f64>().ok().filter(|it| spells(text, *it)).map(Value::from)
                }
                xsd::FLOAT => text
                    .parse::<f32>()
                    .ok()
                    .filter(|it| spells(text, (*it).into()))
                    .map(Value::from),
                xsd::BOOLEAN => matches!(text, "true" | "1" | "false" | "0")
                    .then(|| matches!(text, "true" | "1").into()),
                _ if datatype.as_str() == SOURCE_TYPE => Some(read::read_data(SOURCE_TYPE, text)?),
                _ => sized_integer(text, datatype),
            };
            known.unwrap_or_else(|| {
                let tag =
                    literal.language().map_or(datatype.as_str().into(), |it| format!("@{it}"));
                Value::tuple([text.into(), Sym::new(&tag).into()])
            })
        }
    })
}

pub fn named(value: &Value) -> Result<NamedNode, Fault> {
    let own = |prefix: &str, name: &[u8]| {
        let mut iri = String::with_capacity(prefix.len() + name.len());
        iri.extend([prefix].into_iter().chain(percent_encode(name, ESCAPED)));
        NamedNode::new_unchecked(iri)
    };
    let Some(name) = value.as_sym() else {
        return Ok(own(SOURCE, source_of(value)?.as_bytes()));
    };
    let iri = str::from_utf8(name.as_bytes())
        .ok()
        .filter(|name| name.contains(':') && !name.starts_with("urn:kc3:"));
    Ok(iri.and_then(|iri| NamedNode::new(iri).ok()).unwrap_or_else(|| own(SYMBOL, name.as_bytes())))
}

pub fn node(value: &Value) -> Result<NamedOrBlankNode, Fault> {
    let blank =
        value.as_sym().and_then(|name| BlankNode::new(name.as_str().strip_prefix("_:")?).ok());
    blank.map_or_else(|| named(value).map(Into::into), |blank| Ok(blank.into()))
}

/// The literal that `{text, :"@language"}` or `{text, :"datatype"}` came from.
fn tagged(value: &Value) -> Option<Literal> {
    let [text, tag] = value.as_tuple()? else { return None };
    let (text, tag) = (text.as_str()?, tag.as_sym()?.as_str());
    let literal = match tag.strip_prefix('@') {
        Some(language) => Literal::new_language_tagged_literal(text, language).ok()?,
        None => Literal::new_typed_literal(text, NamedNode::new(tag).ok()?),
    };
    (value_of(literal.clone().into()).ok()? == *value).then_some(literal)
}

/// The term of a value where RDF allows any.
pub fn object(value: &Value) -> Result<Term, Fault> {
    let literal = match value.view() {
        View::Sym(_) => return node(value).map(Into::into),
        View::Bool(truth) => Some(truth.into()),
        View::F64(float) => Some(float.into()),
        View::Int(int) => Some(Literal::new_typed_literal(int.to_string(), integer_type(value))),
        View::BigInt(_) => Some(Literal::new_typed_literal(value.to_string(), integer_type(value))),
        View::F32(float) => Some(float.into()),
        View::Ratio(ratio) => decimal::digits_of(ratio)
            .filter(|digits| decimal::ratio(digits).is_some())
            .map(|digits| Literal::new_typed_literal(digits, xsd::DECIMAL)),
        View::Str(_) => value.as_str().map(Literal::new_simple_literal),
        _ => tagged(value),
    };
    Ok(match literal {
        Some(literal) => literal.into(),
        None => {
            Literal::new_typed_literal(source_of(value)?, NamedNode::new_unchecked(SOURCE_TYPE))
                .into()
        }
    })
}
