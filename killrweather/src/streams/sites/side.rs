//! Either end of a link. Pushing and pulling are the same work with the two ends swapped.

use anyhow::anyhow;
use parking_lot::Mutex;

use super::exchange::Exchange;
use super::remote::Remote;
use super::status::Meters;
use super::wire::{Body, Call, Greeting, MAX_STATIONS, Page};
use crate::sharding::Failure;
use crate::station::copies::{Ask, State, Told};
use crate::weather::site::{Home, SiteName};
use crate::weather::{Definition, StationId};

pub enum End<'a> {
    Here(&'a Exchange),
    There(&'a Remote, &'a Meters),
}

pub struct Side<'a> {
    end: End<'a>,
    /// From its last answer, with the latest start of any of its nodes.
    greeting: Mutex<Greeting>,
}

pub fn out_of_turn() -> anyhow::Error {
    anyhow!("the other site answered another question: run one release at both sites")
}

impl<'a> Side<'a> {
    pub fn new(end: End<'a>) -> Self {
        Self { end, greeting: Mutex::default() }
    }

    pub fn greeting(&self) -> Greeting {
        self.greeting.lock().clone()
    }

    pub fn site(&self) -> Option<SiteName> {
        self.greeting.lock().site.clone()
    }

    /// The home of one of its stations, as a copy that is made from it should have it.
    pub fn pass_on(&self, mut home: Home) -> Home {
        home.via.extend(self.site().filter(|site| *site != home.site));
        home
    }

    pub async fn call(&self, call: Call) -> anyhow::Result<Body> {
        let answer = match self.end {
            End::Here(exchange) => {
                // What it stores here has come from the other site.
                call.validate()?;
                exchange.answer(call).await?
            }
            End::There(remote, meters) => remote.call(call, meters).await?,
        };
        let mut greeting = self.greeting.lock();
        *greeting = Greeting { started: greeting.started.max(answer.greeting.started), ..answer.greeting };
        Ok(answer.body)
    }

    pub async fn page(&self, call: Call) -> anyhow::Result<Page> {
        if let Body::Page(page) = self.call(call).await? { Ok(page) } else { Err(out_of_turn()) }
    }

    pub async fn types(&self) -> anyhow::Result<Vec<Definition>> {
        if let Body::Types(types) = self.call(Call::Types).await? { Ok(types) } else { Err(out_of_turn()) }
    }

    /// Returns those that it refuses, and why.
    pub async fn define(&self, types: Vec<(Definition, bool)>) -> anyhow::Result<Vec<(Definition, String)>> {
        if let Body::Defined(refused) = self.call(Call::Define(types)).await? {
            Ok(refused)
        } else {
            Err(out_of_turn())
        }
    }

    /// The outcomes are in the same order.
    pub async fn ask_all(&self, mut asks: Vec<(StationId, Ask)>) -> anyhow::Result<Vec<Result<Told, Failure>>> {
        let mut outcomes = Vec::new();
        while !asks.is_empty() {
            let some: Vec<_> = asks.drain(..asks.len().min(MAX_STATIONS)).collect();
            let asked = some.len();
            match self.call(Call::Stations(some)).await? {
                Body::Stations(told) if told.len() == asked => outcomes.extend(told),
                _ => return Err(out_of_turn()),
            }
        }
        Ok(outcomes)
    }

    pub async fn ask(&self, id: &StationId, ask: Ask) -> anyhow::Result<Told> {
        Ok(self.ask_all(vec![(id.clone(), ask)]).await?.remove(0)?)
    }

    /// For a question that is answered with the station's state.
    pub async fn state_after(&self, id: &StationId, ask: Ask) -> anyhow::Result<State> {
        if let Told::State(state) = self.ask(id, ask).await? { Ok(*state) } else { Err(out_of_turn()) }
    }
}
