//! A network that delays, reorders and loses messages, and cuts links in one direction or both.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::tasks::{Owner, Tasks, WORLD};
use crate::limits::LINK_SILENCE;
use crate::member::Member;
use crate::protocol::{Envelope, Reply};
use crate::stored::encode;
use crate::surroundings::{Lane, Surroundings, Task};
use crate::transport::{Call, Failure};

pub struct Wires {
    pub random: Rng,
    pub listening: BTreeMap<u64, (Owner, Arc<Member>)>,
    /// From whom to whom nothing passes.
    pub cut: BTreeSet<(u64, u64)>,
    /// Whether a sender knows at once that a link is cut.
    pub refuses: bool,
    pub lost_percent: u8,
    pub most_delay_ms: u64,
    /// The messages so far, if they are wanted.
    pub overheard: Option<Vec<Vec<u8>>>,
}

#[derive(Clone)]
pub struct Network {
    pub wires: Arc<Mutex<Wires>>,
    pub tasks: Tasks,
}

pub fn address(id: u64) -> String {
    format!("member:{id}")
}

impl Network {
    pub fn new(random: Rng) -> Network {
        let (listening, cut) = Default::default();
        let wires = Wires {
            random,
            listening,
            cut,
            refuses: false,
            lost_percent: 0,
            most_delay_ms: 2,
            overheard: None,
        };
        Network { wires: Arc::new(Mutex::new(wires)), tasks: Tasks::default() }
    }

    pub fn heal(&self) {
        let mut wires = self.wires.lock();
        (wires.cut, wires.lost_percent, wires.most_delay_ms) = (BTreeSet::new(), 0, 2);
    }

    /// Carries a message as bytes. If it is lost, it ends as a link that fell silent does.
    async fn carry<T: Serialize + DeserializeOwned>(
        &self,
        message: T,
        link: (u64, u64),
    ) -> Option<T> {
        let (delay, roll) = {
            let wires = &mut *self.wires.lock();
            (wires.random.u64(0..=wires.most_delay_ms), wires.random.u8(0..100))
        };
        sleep(Duration::from_millis(delay)).await;
        let is_lost = {
            let wires = self.wires.lock();
            wires.cut.contains(&link) || roll < wires.lost_percent
        };
        if is_lost {
            sleep(LINK_SILENCE).await;
            return None;
        }
        let bytes = encode(&message);
        self.wires.lock().overheard.iter_mut().for_each(|all| all.push(bytes.clone()));
        Some(postcard::from_bytes(&bytes).expect("what is encoded can be decoded"))
    }

    async fn exchange(
        self,
        from: u64,
        (owner, member): (Owner, Arc<Member>),
        envelope: Envelope,
    ) -> Option<Reply> {
        let to = member.config.id;
        let (envelope, (answer, answered)) =
            (self.carry(envelope, (from, to)).await?, oneshot::channel());
        self.tasks
            .spawn(owner, Box::pin(async move { _ = answer.send(member.answer(envelope).await) }));
        self.carry(answered.await.ok()?, (to, from)).await
    }
}

/// The network as one run of one member has it.
pub struct Port {
    pub network: Network,
    pub id: u64,
    pub owner: Owner,
}

impl Surroundings for Port {
    fn spawn(&self, task: Task) {
        self.network.tasks.spawn(self.owner, task);
    }

    fn send(&self, to: &str, _: Lane, envelope: Envelope) -> Task<Result<Call, Failure>> {
        let (network, wires) = (self.network.clone(), self.network.wires.lock());
        let is_open = |id: u64| !(wires.refuses && wires.cut.contains(&(self.id, id)));
        let target = wires.listening.iter().find(|(id, _)| address(**id) == to && is_open(**id));
        let call = target.filter(|_| !network.tasks.has_ended(self.owner)).map(|(_, target)| {
            let exchange = network.clone().exchange(self.id, target.clone(), envelope);
            let (caller, call) = oneshot::channel();
            network.tasks.spawn(
                WORLD,
                Box::pin(async { _ = exchange.await.map(|reply| caller.send(reply)) }),
            );
            Call(call)
        });
        Box::pin(std::future::ready(call.ok_or_else(|| Failure::NotSent(format!("{to}: refused")))))
    }
}
