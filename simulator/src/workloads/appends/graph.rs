//! A graph of what must come before what. A history is possible exactly if it has no cycle.

use std::collections::VecDeque;

#[derive(Default)]
pub struct Graph {
    /// For each vertex, those that must come later, each with the reason.
    edges: Vec<Vec<(usize, Reason)>>,
}

/// Each with the key that shows it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    WroteFirst(usize),
    WasSeen(usize),
    Missed(usize),
    SentFirst,
    EndedFirst,
}

impl Graph {
    pub fn add_vertex(&mut self) -> usize {
        self.edges.push(Vec::new());
        self.edges.len() - 1
    }

    pub fn add_edge(&mut self, from: usize, to: usize, reason: Reason) {
        if from != to {
            self.edges[from].push((to, reason));
        }
    }

    /// A short one, as its vertices, each with the reason why it comes before the next.
    pub fn find_cycle(&self) -> Option<Vec<(usize, Reason)>> {
        let mut earlier = vec![0; self.edges.len()];
        self.edges.iter().flatten().for_each(|&(to, _)| earlier[to] += 1);
        let mut free = Vec::from_iter((0..earlier.len()).filter(|&vertex| earlier[vertex] == 0));
        while let Some(vertex) = free.pop() {
            for &(to, _) in &self.edges[vertex] {
                earlier[to] -= 1;
                free.extend((earlier[to] == 0).then_some(to));
            }
        }
        let cycles = (0..earlier.len()).filter(|&vertex| earlier[vertex] > 0).filter_map(|it| self.cycle_through(it));
        cycles.take(200).min_by_key(|cycle| cycle.iter().filter(|(_, reason)| *reason != Reason::EndedFirst).count())
    }

    fn cycle_through(&self, start: usize) -> Option<Vec<(usize, Reason)>> {
        let (mut came_from, mut queue) = (vec![None; self.edges.len()], VecDeque::from([start]));
        while came_from[start].is_none() {
            let vertex = queue.pop_front()?;
            for &(to, reason) in &self.edges[vertex] {
                if came_from[to].is_none() {
                    came_from[to] = Some((vertex, reason));
                    if reason == Reason::EndedFirst { queue.push_front(to) } else { queue.push_back(to) }
                }
            }
        }
        let back =
            std::iter::successors(came_from[start], |&(vertex, _)| came_from[vertex].filter(|_| vertex != start));
        Some(Vec::from_iter(back).into_iter().rev().collect())
    }
}
