//! All of an attempt but the decision: the requests' commands in order, the votes, and then their replies.

use kiloslot_engine::shard::token_group;
use kiloslot_proto::resp::write_header;
use kiloslot_proto::topology::Level;

use super::attempt::{Abort, Attempt};
use super::pending::Pending;
use super::script::{ScriptCall, ScriptPlanner};
use super::work::{Form, Verdict, Work};
use crate::transactions::wire::{Outcome, Part, Step};

/// Gives each request's verdict, which stands if the attempt commits.
pub async fn prepare<'a>(
    attempt: &mut Attempt<'a>,
    planner: &mut ScriptPlanner<'_>,
    works: &'a [Work],
) -> Result<Vec<Verdict>, Abort> {
    attempt.take_first_locks().await?;
    planner.look_ahead(attempt, works).await?;
    let mut pending = Vec::with_capacity(works.iter().map(|work| work.body.commands.len()).sum());
    for (place, Work { requester, body, manner, is_woken, .. }) in works.iter().enumerate() {
        attempt.requester = requester;
        if let Form::Block(tokens) = &body.form {
            for token in tokens {
                let group = token_group(token).filter(|group| attempt.topology.groups.contains_key(group));
                attempt.queue(group.ok_or(Abort::Voided)?, Step::Check(token.clone().into()));
            }
        }
        let (mut setting, mut runs) = (requester.setting, body.script_runs().iter());
        let is_shown_by_proxy = matches!(body.form, Form::Block(_)) && attempt.topology.level() > Level::FIRST;
        let part = if *is_woken { Part::Piece } else { Part::Whole };
        for (command, request) in body.commands.iter() {
            pending.push(if command.is_script() {
                let ready = runs.next().zip(body.scripts.as_ref().map(|scripts| &scripts.user));
                planner
                    .plan_script(
                        attempt,
                        ScriptCall { place, manner: *manner, setting, command, request, is_shown_by_proxy, ready },
                    )
                    .await?
            } else {
                planner.plan_command(attempt, &mut setting, command, request, part).await?
            });
        }
    }
    attempt.flush_and_vote().await?;
    planner.verify(attempt)?;
    let mut rest = &pending[..];
    let verdicts = works.iter().map(|work| {
        let own = rest.split_off(..work.body.commands.len()).unwrap_or_default();
        verdict(&work.body.form, own, &attempt.outcomes)
    });
    Ok(verdicts.collect())
}

fn verdict(form: &Form, pending: &[Pending], outcomes: &[Outcome]) -> Verdict {
    let mut reply = Vec::new();
    let write = |pending: &[Pending], is_block: bool, reply: &mut Vec<u8>| {
        if is_block {
            write_header(reply, b'*', pending.len());
        }
        pending.iter().fold(None, |_, pending| pending.resolve(outcomes, reply))
    };
    match form {
        Form::One => {
            if let Some(wait) = write(pending, false, &mut reply) {
                return Verdict::Waits(wait);
            }
        }
        Form::Block(_) => _ = write(pending, true, &mut reply),
        Form::Run(requests) => {
            write_header(&mut reply, b'*', requests.len());
            requests
                .iter()
                .for_each(|(commands, is_block)| _ = write(&pending[commands.clone()], *is_block, &mut reply));
        }
    }
    Verdict::Reply(reply)
}
