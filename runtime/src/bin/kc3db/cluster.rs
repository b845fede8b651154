//! `kc3db cluster`.

use crate::query::write_table;
use crate::serve::read_secret;
use crate::{Outcome, print};
use clap::{Args, Subcommand};
use kc3_cluster::{Admin, Status};
use kc3_lang::{Fault, FaultKind};
use kc3_net::secure::Secret;
use std::path::PathBuf;

#[derive(Subcommand)]
pub enum Command {
    /// Print each member's role and progress; exit with 1 if no leader has a majority
    Status(Contact),
    /// Make a running member part of the cluster, once it has caught up
    Add {
        #[command(flatten)]
        contact: Contact,
        #[arg(value_name = "N=HOST:PORT", value_parser = member)]
        member: (u64, String),
    },
    /// Take a member out of the cluster
    Remove {
        #[command(flatten)]
        contact: Contact,
        #[arg(value_name = "N")]
        id: u64,
    },
}

#[derive(Args)]
pub struct Contact {
    /// Any running member
    #[arg(value_name = "HOST:PORT", value_parser = address)]
    address: String,
    /// A file with the cluster's secret
    #[arg(long, value_name = "F")]
    secret_file: Option<PathBuf>,
}

pub fn address(text: &str) -> Result<String, String> {
    match text.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err("expected HOST:PORT".into()),
    }
}

pub fn member(text: &str) -> Result<(u64, String), String> {
    let parsed =
        text.split_once('=').and_then(|(id, at)| Some((id.parse().ok()?, address(at).ok()?)));
    parsed.ok_or_else(|| "expected N=HOST:PORT".into())
}

impl Command {
    pub fn run(self) -> Outcome {
        let (Command::Status(contact)
        | Command::Add { contact, .. }
        | Command::Remove { contact, .. }) = &self;
        let secret = contact.secret_file.as_deref().map(read_secret).transpose()?;
        let admin = Admin { address: &contact.address, secret: secret.as_ref() };
        let done = match &self {
            Command::Status(_) => return status(&admin.status()?, secret.as_ref()),
            Command::Add { member: (id, at), .. } => {
                admin.add(*id, at).map(|()| format!("added member {id}"))
            }
            Command::Remove { id, .. } => {
                admin.remove(*id).map(|()| format!("removed member {id}"))
            }
        }?;
        print(|out| Ok(writeln!(out, "{done}")?))
    }
}

fn status(first: &Status, secret: Option<&Secret>) -> Outcome {
    let ask = |id: u64, address: &str| match id == first.id {
        true => Some(first.clone()),
        false => Admin { address, secret }.status().ok().filter(|other| other.id == id),
    };
    let members: Vec<(u64, &String, Option<Status>)> = std::thread::scope(|scope| {
        let asking: Vec<_> = first
            .members
            .iter()
            .map(|(id, at)| (*id, at, scope.spawn(move || ask(*id, at))))
            .collect();
        asking.into_iter().map(|(id, at, thread)| (id, at, thread.join().ok().flatten())).collect()
    });
    let row = |(id, address, status): &(u64, &String, Option<Status>)| {
        let figures =
            status.as_ref().map(|it| [it.term, it.applied, it.facts].map(|n| n.to_string()));
        let role = status.as_ref().map_or("unreachable", |status| &status.role);
        [[id.to_string(), address.to_string(), role.into()], figures.unwrap_or_default()].concat()
    };
    print(|out| {
        let name = first.cluster.map_or("not founded yet".into(), |name| format!("{name:016x}"));
        writeln!(out, "cluster {name}, as member {} ({}) sees it", first.id, first.role)?;
        write_table(
            out,
            &["id", "address", "role", "term", "applied", "facts"],
            members.iter().map(row),
        )?;
        if first.is_changing() {
            writeln!(
                out,
                "a change of members is under way, and needs a majority of the old and of the new"
            )?;
        }
        Ok(())
    })?;
    let statuses = || members.iter().filter_map(|member| member.2.as_ref());
    let has_majority = |leader: &Status| {
        let follows =
            |other: &&Status| other.leader == Some(leader.id) && leader.voters.contains(&other.id);
        leader.role == "leader" && statuses().filter(follows).count() > leader.voters.len() / 2
    };
    match statuses().any(has_majority) {
        true => Ok(()),
        false => Err(Fault::new(FaultKind::Unavailable, "no leader has a majority")),
    }
}
