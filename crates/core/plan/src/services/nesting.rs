//! Services that are servers of other services. Each must exist, give the same kind of record, and not lead back.

use std::collections::HashMap;

use input::{Diagnosis, Hint, ProblemKind, Problems, Severity, quote};
use steer::Lane;
use wire::Name;
use zone::Gives;

use super::ServiceDraft;
use super::read::{has_own_records, kind_of, records_of};

/// The most services that one answer passes through, from the one that is asked for to the one that has the server.
pub const MAX_DEPTH: usize = 8;

/// Checks the nested services, and gives each service that has some the kind and the lanes that they bring.
pub fn resolve(services: &mut [ServiceDraft], problems: &mut Problems) {
    let has_nested = |position: &usize| services[*position].nested_services().next().is_some();
    let outer: Vec<usize> = (0..services.len()).filter(has_nested).collect();
    if outer.is_empty() {
        return;
    }
    let positions = services.iter().enumerate().map(|(at, service)| (service.steering.name.clone(), at)).collect();
    let progress = vec![Progress::Unvisited; services.len()];
    let mut walk = Walk { services, positions, progress, path: Vec::new(), problems };
    for position in outer {
        walk.visit(position);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Unvisited,
    /// The service is on the path that is being followed.
    Open,
    /// The most services that an answer passes through from this one on, itself included.
    Done {
        depth: usize,
    },
    /// The service, or one that it nests, has an error, which has been reported.
    Faulty,
}

struct Walk<'a> {
    services: &'a mut [ServiceDraft],
    positions: HashMap<Name, usize>,
    progress: Vec<Progress>,
    /// The open services, the outermost first. It is never longer than [`MAX_DEPTH`], which bounds the recursion.
    path: Vec<usize>,
    problems: &'a mut Problems,
}

impl Walk<'_> {
    /// Gives the service's depth, unless it is faulty.
    fn visit(&mut self, position: usize) -> Option<usize> {
        match self.progress[position] {
            Progress::Done { depth } => return Some(depth),
            Progress::Faulty => return None,
            Progress::Open => return self.report_loop(position),
            Progress::Unvisited if self.path.len() == MAX_DEPTH => return self.report_depth(self.path[0]),
            Progress::Unvisited => {}
        }
        self.progress[position] = Progress::Open;
        self.path.push(position);
        let depth = self.visit_nested(position);
        self.path.pop();
        self.progress[position] = depth.map_or(Progress::Faulty, |depth| Progress::Done { depth });
        depth
    }

    fn visit_nested(&mut self, position: usize) -> Option<usize> {
        let inner = self.find_nested(position)?;
        let mut depth = 1;
        for &inner in &inner {
            depth = depth.max(1 + self.visit(inner)?);
        }
        if depth > MAX_DEPTH {
            return self.report_depth(position);
        }
        if !inner.is_empty() {
            self.set_kind_and_lanes(position, &inner)?;
        }
        Some(depth)
    }

    /// A service gives what its other servers do, or else what its first nested service does. All must give the same.
    fn set_kind_and_lanes(&mut self, position: usize, inner: &[usize]) -> Option<()> {
        let service = &self.services[position];
        let mut lanes = Lane::ALL.map(|lane| has_own_records(service, lane));
        let own_lane = Lane::ALL.into_iter().find(|lane| lanes[*lane as usize]);
        let gives = own_lane.map_or(self.services[inner[0]].gives, kind_of);
        for inner in inner.iter().map(|inner| &self.services[*inner]) {
            if inner.gives != gives {
                let kinds =
                    format!("{}, but `{}` gives {}", records_of(gives), inner.steering.name, records_of(inner.gives));
                let fault = format!("gives {kinds}; use one kind in a service");
                self.problems.error(&service.place, format!("service `{}` {fault}", service.steering.name));
                return None;
            }
            lanes = Lane::ALL.map(|lane| lanes[lane as usize] || inner.lanes[lane as usize]);
        }
        if gives == Gives::Alias && service.steering.answers > 1 {
            let fault = "gives CNAMEs, and a name can have only one; remove `answers`";
            self.problems.error(&service.place, format!("service `{}` {fault}", service.steering.name));
        }
        if (service.gives, service.lanes) != (gives, lanes) {
            let service = self.services[position].edit();
            service.gives = gives;
            service.lanes = lanes;
        }
        Some(())
    }

    /// The positions of the services that this one nests, unless one of them cannot be nested.
    fn find_nested(&mut self, position: usize) -> Option<Vec<usize>> {
        let service = &self.services[position];
        let errors = self.problems.errors();
        let mut found = Vec::new();
        for server in &service.steering.servers {
            let Some(name) = server.nested_service() else { continue };
            let fault = match self.positions.get(name).map(|inner| (*inner, &self.services[*inner])) {
                None => {
                    let cause =
                        format!("server {} is service `{name}`, which the plan does not have", quote(&server.name));
                    let diagnosis =
                        Diagnosis { kind: ProblemKind::UnknownService, cause, hint: Some(self.hint(name, position)) };
                    self.problems.diagnose(&service.place, Severity::Error, diagnosis);
                    continue;
                }
                Some((_, inner)) if inner.via.is_some() => "which has `via`; use `cname` for that",
                Some((_, inner)) if inner.gives == Gives::NameServers => "which gives name servers; list those here",
                Some((inner, _)) => {
                    found.push(inner);
                    continue;
                }
            };
            self.problems.error(&service.place, format!("server {} is service `{name}`, {fault}", quote(&server.name)));
        }
        (self.problems.errors() == errors).then_some(found)
    }

    fn hint(&self, missing: &Name, outer: usize) -> Hint {
        let known = self
            .positions
            .keys()
            .filter(|name| **name != self.services[outer].steering.name)
            .take_while(|_| self.problems.has_room());
        let known: Vec<String> = known.map(Name::to_string).collect();
        Hint::nearest(&missing.to_string(), known.iter().map(String::as_str))
            .unwrap_or_else(|| Hint::Advice("for any other name, use `host`".into()))
    }

    fn report_loop(&mut self, position: usize) -> Option<usize> {
        let around = self.path.iter().skip_while(|open| **open != position).chain([&position]);
        let names: Vec<String> = around.map(|at| format!("`{}`", self.services[*at].steering.name)).collect();
        let message = format!("services nest each other in a loop: {}; remove one of those servers", names.join(" → "));
        self.problems.error(&self.services[position].place, message);
        None
    }

    fn report_depth(&mut self, position: usize) -> Option<usize> {
        let service = &self.services[position];
        let fault = format!("nests services over {MAX_DEPTH} deep, or in a long loop; remove a level");
        self.problems.error(&service.place, format!("service `{}` {fault}", service.steering.name));
        None
    }
}
