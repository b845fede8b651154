//! N-Triples. IRIs and blank nodes are symbols; other KC3 values travel as their source.

use kc3_lang::{Fault, Sym, Value, View, read};
use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, Literal, NamedNode, Term};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::json::parse_number;
use crate::{Facts, Input, Output, Sink, refusal, source_of};

/// Before the name of a symbol that is no IRI.
const SYMBOL: &str = "urn:kc3:sym:";
/// Before the source of a value that stands where RDF allows no literal.
const SOURCE: &str = "urn:kc3:value:";
/// The datatype of a literal that holds source.
const SOURCE_TYPE: &str = "urn:kc3:value";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');

pub fn read_ntriples(input: &Input, sink: &mut dyn Sink) -> Result<(), Fault> {
    input.each_line(|number, line| {
        for triple in oxttl::NTriplesParser::new().for_slice(line.as_bytes()) {
            let triple = triple.map_err(|error| {
                refusal(
                    number,
                    format!("{} at column {}", error.message(), error.location().start.column + 1),
                )
            })?;
            let value =
                |term: Term| value_of(term).map_err(|fault| refusal(number, fault.message()));
            sink.fact([
                value(triple.subject.into())?,
                value(triple.predicate.into())?,
                value(triple.object)?,
            ])?;
        }
        Ok(())
    })
}

fn value_of(term: Term) -> Result<Value, Fault> {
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
                xsd::INTEGER | xsd::INT | xsd::LONG => parse_number(text).filter(Value::is_integer),
                xsd::DOUBLE | xsd::FLOAT | xsd::DECIMAL => {
                    text.parse::<f64>().ok().map(Value::from)
                }
                xsd::BOOLEAN => matches!(text, "true" | "1" | "false" | "0")
                    .then(|| matches!(text, "true" | "1").into()),
                _ if datatype.as_str() == SOURCE_TYPE => Some(read::read_data(SOURCE_TYPE, text)?),
                _ => None,
            };
            known.unwrap_or_else(|| {
                let tag =
                    literal.language().map_or(datatype.as_str().into(), |it| format!("@{it}"));
                Value::tuple([text.into(), Sym::new(&tag).into()])
            })
        }
    })
}

fn named(value: &Value) -> Result<Term, Fault> {
    let own = |prefix: &str, name: &[u8]| {
        NamedNode::new_unchecked(format!("{prefix}{}", percent_encode(name, ESCAPED)))
    };
    let Some(name) = value.as_sym() else {
        return Ok(own(SOURCE, source_of(value)?.as_bytes()).into());
    };
    let iri = str::from_utf8(name.as_bytes()).ok().filter(|name| !name.starts_with("urn:kc3:"));
    Ok(iri
        .and_then(|iri| NamedNode::new(iri).ok())
        .unwrap_or_else(|| own(SYMBOL, name.as_bytes()))
        .into())
}

fn node(value: &Value) -> Result<Term, Fault> {
    let blank =
        value.as_sym().and_then(|name| BlankNode::new(name.as_str().strip_prefix("_:")?).ok());
    blank.map_or_else(|| named(value), |blank| Ok(blank.into()))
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

fn object(value: &Value) -> Result<Term, Fault> {
    let literal = match value.view() {
        View::Sym(_) => return node(value),
        View::Bool(truth) => Some(truth.into()),
        View::F64(float) => Some(float.into()),
        View::Int(_) | View::BigInt(_) => {
            Some(Literal::new_typed_literal(value.to_string(), xsd::INTEGER))
        }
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

/// Writes triples that [`read_ntriples`] reads back to equal facts.
pub fn write_ntriples(facts: Facts<'_>, out: Output<'_>) -> Result<(), Fault> {
    for [subject, predicate, value] in facts {
        writeln!(out, "{} {} {} .", node(&subject)?, named(&predicate)?, object(&value)?)?;
    }
    Ok(())
}
