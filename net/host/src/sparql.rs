//! The SPARQL 1.1 Protocol.

use crate::access::Right;
use crate::delivery::written;
use crate::message::{Answered, Ask, JSON, Refusal, Reply, form};
use crate::query::{QueryLimits, current_view};
use kc3_facts::Database;
use kc3_lang::Fault;
use kc3_sparql::{Answer, Form, Query, TableFormat, Update, write_truth};
use std::io::Write;

const TABLE_TYPES: [(&str, TableFormat); 6] = [
    ("application/sparql-results+json", TableFormat::Json),
    ("application/sparql-results+xml", TableFormat::Xml),
    ("text/csv", TableFormat::Csv),
    ("text/tab-separated-values", TableFormat::Tsv),
    (JSON, TableFormat::Json),
    ("application/xml", TableFormat::Xml),
];
/// With whether it is Turtle.
const GRAPH_TYPES: [(&str, bool); 3] =
    [("application/n-triples", false), ("text/turtle", true), ("text/plain", false)];
const GRAPH_PARAMETERS: [&str; 4] =
    ["default-graph-uri", "named-graph-uri", "using-graph-uri", "using-named-graph-uri"];

/// A table or a truth in that format; a graph as N-Triples or as Turtle.
pub fn write(
    answer: &Answer,
    format: TableFormat,
    is_turtle: bool,
    out: &mut dyn Write,
) -> Result<(), Fault> {
    match answer {
        Answer::Table(table) => table.write(format, out),
        Answer::Truth(truth) => write_truth(*truth, format, out),
        Answer::Graph(facts) if is_turtle => {
            kc3_exchange::write_turtle(&mut facts.iter().cloned(), out)
        }
        Answer::Graph(facts) => kc3_exchange::write_ntriples(&mut facts.iter().cloned(), out),
    }
}

/// The text, and whether it is an update.
async fn operation(ask: &mut Ask) -> Result<(String, bool), Refusal> {
    let mut fields = ask.parameters()?;
    if ask.method == "POST" {
        let (content_type, body) = (ask.content_type(), ask.whole_body().await?);
        match content_type.strip_prefix("application/sparql-") {
            Some(name @ ("query" | "update")) => {
                let text = String::from_utf8(body.into())
                    .map_err(|_| Refusal::bad("the body is not UTF-8"))?;
                fields.push((name.into(), text));
            }
            _ if content_type == "application/x-www-form-urlencoded" => fields.extend(form(&body)?),
            _ => {
                let message = "Content-Type is application/sparql-query, application/sparql-update or that of a form";
                return Err(Refusal::new(415, "format", message));
            }
        }
    }
    if let Some((name, _)) =
        fields.iter().find(|(name, value)| GRAPH_PARAMETERS.contains(&&**name) && !value.is_empty())
    {
        return Err(Refusal::bad(format!(
            "{name} is not served: there are no named graphs, only the default one"
        )));
    }
    fields.retain(|(name, _)| name == "query" || name == "update");
    match <[_; 1]>::try_from(fields) {
        Ok([(name, _)]) if name == "update" && ask.method != "POST" => {
            Err(Refusal::bad("an update is sent with POST"))
        }
        Ok([(name, text)]) => Ok((text, name == "update")),
        Err(_) => Err(Refusal::bad("expected one `query` or one `update`")),
    }
}

pub(crate) async fn answer(
    database: Database,
    limits: QueryLimits,
    right: Right,
    mut ask: Ask,
) -> Answered {
    let (text, is_update) = operation(&mut ask).await?;
    if is_update {
        right.allows(Right::Write)?;
        let update = move |budget: &_| {
            Update::parse(&text)?.run(&database, budget)?;
            database.flush()?;
            Ok(Reply::json(&serde_json::json!({"committed": true})))
        };
        return limits.run(&ask.caller, update).await;
    }
    // Clients ask for RDF/XML by habit, and read what `Content-Type` says.
    let (table_type, format) = ask.preferred(&TABLE_TYPES).unwrap_or(TABLE_TYPES[0]);
    let (graph_type, is_turtle) = ask.preferred(&GRAPH_TYPES).unwrap_or(GRAPH_TYPES[0]);
    let query = move |budget: &_| {
        let query = Query::parse(&text)?;
        let answer = query.run(&current_view(&database)?, budget)?;
        let content_type = if query.form() == Form::Graph { graph_type } else { table_type };
        written(content_type, move |out| write(&answer, format, is_turtle, out))
    };
    limits.run(&ask.caller, query).await
}
