//! Whose heavy work goes next. Destinations take turns, and so do the tenants of each destination.

use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};

/// For whom a piece of work is done. It holds only hashes of the names, so it is free to copy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Owner {
    destination: u64,
    tenant: u64,
}

impl Owner {
    /// For work that is not a delivery, `destination` is any name for its kind.
    pub fn new(destination: impl Hash, tenant: Option<&str>) -> Self {
        Self {
            destination: hash(destination),
            tenant: hash(tenant),
        }
    }
}

fn hash(name: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    hasher.finish()
}

/// The jobs that wait for a thread, and how many are running.
pub(crate) struct Queue<J> {
    /// The most jobs that one destination may have running.
    most_running: usize,
    /// The destinations with waiting jobs, in the order of their turns.
    turns: VecDeque<u64>,
    /// By destination, the tenants with waiting jobs, in the order of their turns.
    tenants: HashMap<u64, VecDeque<Owner>>,
    waiting: HashMap<Owner, VecDeque<J>>,
    /// The destination of each running job.
    running: Vec<u64>,
}

impl<J> Queue<J> {
    pub(crate) fn new(most_running: usize) -> Self {
        Self {
            most_running,
            turns: VecDeque::new(),
            tenants: HashMap::new(),
            waiting: HashMap::new(),
            running: Vec::new(),
        }
    }

    pub(crate) fn push(&mut self, owner: Owner, job: J) {
        let jobs = self.waiting.entry(owner).or_default();
        if jobs.is_empty() {
            let tenants = self.tenants.entry(owner.destination).or_default();
            if tenants.is_empty() {
                self.turns.push_back(owner.destination);
            }
            tenants.push_back(owner);
        }
        jobs.push_back(job);
    }

    /// Takes the job whose turn it is. It counts as running until [`Self::finish`].
    pub(crate) fn start(&mut self) -> Option<(Owner, J)> {
        let has_room = |destination: &u64| {
            let running = self.running.iter().filter(|other| *other == destination);
            running.count() < self.most_running
        };
        let index = self.turns.iter().position(has_room)?;
        let destination = self.turns.remove(index)?;
        let tenants = self.tenants.get_mut(&destination)?;
        let owner = tenants.pop_front()?;
        let jobs = self.waiting.get_mut(&owner)?;
        let job = jobs.pop_front()?;

        if jobs.is_empty() {
            self.waiting.remove(&owner);
        } else {
            tenants.push_back(owner);
        }
        if tenants.is_empty() {
            self.tenants.remove(&destination);
        } else {
            self.turns.push_back(destination);
        }
        self.running.push(destination);
        Some((owner, job))
    }

    pub(crate) fn finish(&mut self, owner: Owner) {
        let is_owners = |destination: &u64| *destination == owner.destination;
        if let Some(index) = self.running.iter().position(is_owners) {
            self.running.swap_remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Owner, Queue};

    /// A job's first letter is its destination, and its second is its tenant.
    fn queue_of(most_running: usize, jobs: &'static str) -> Queue<&'static str> {
        let mut queue = Queue::new(most_running);
        for job in jobs.split(' ') {
            queue.push(Owner::new(&job[..1], Some(&job[1..2])), job);
        }
        queue
    }

    #[test]
    fn destinations_take_turns_and_so_do_their_tenants() {
        let mut queue = queue_of(1, "Ax1 Ax2 Ax3 Ay1 Bx1 Bx2");
        let mut order = Vec::new();
        while let Some((owner, job)) = queue.start() {
            order.push(job);
            queue.finish(owner);
        }
        assert_eq!(order.join(" "), "Ax1 Bx1 Ay1 Bx2 Ax2 Ax3");
        assert_eq!(queue.tenants.len(), 0);
        assert_eq!(queue.waiting.len(), 0);
    }

    #[test]
    fn a_destination_at_its_limit_is_passed_over_until_a_job_finishes() {
        let mut queue = queue_of(2, "Ax1 Ay1 Az1");
        let (first, _) = queue.start().unwrap();
        queue.start().unwrap();
        assert_eq!(queue.start(), None);

        queue.push(Owner::new("B", None), "B");
        assert_eq!(queue.start().unwrap().1, "B");
        queue.finish(first);
        assert_eq!(queue.start().unwrap().1, "Az1");
    }
}
