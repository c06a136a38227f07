//! MFA codes: from a person or from `mfa_process`, and never the same one twice.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};

use super::{Resolver, process};
use crate::model::plan::Key;
use crate::model::step::Mfa;
use crate::model::{Kind, Need, Plan, Problem, Result, Secret};

const REMEMBERED: usize = 256;
/// Wrong codes in a row from `mfa_process`, before it is left to a person.
const WRONG_CODES: u32 = 3;

#[derive(Default)]
pub struct Codes {
    offered: RefCell<HashMap<Key, Secret>>,
    sent: RefCell<VecDeque<(String, Secret)>>,
    /// By step: the codes that `mfa_process` has given since one was accepted.
    unattended: RefCell<HashMap<Key, u32>>,
}

impl Codes {
    /// Leaves a person's code for the step that asked for one.
    pub fn offer(&self, step: Key, code: Secret) {
        self.offered.borrow_mut().insert(step, code);
    }

    /// Whether the code was still there.
    pub fn withdraw(&self, step: Key) -> bool {
        self.offered.borrow_mut().remove(&step).is_some()
    }

    pub fn is_offered(&self, step: Key) -> bool {
        self.offered.borrow().contains_key(&step)
    }

    pub(super) fn accepted(&self, step: Key) {
        self.unattended.borrow_mut().remove(&step);
    }

    /// False when the code was sent before.
    fn spend(&self, serial: &str, code: &Secret) -> bool {
        let mut sent = self.sent.borrow_mut();
        let pair = (serial.to_owned(), code.clone());
        if sent.contains(&pair) {
            return false;
        }
        sent.truncate(REMEMBERED);
        sent.push_front(pair);
        true
    }
}

fn needs_code(mfa: &Mfa, step: Key, message: &str) -> Problem {
    Problem::needs(Need::MfaCode { serial: mfa.serial.clone(), step }, message)
}

/// Authenticator apps show a code as `123 456`.
fn digits(text: &str) -> Option<Secret> {
    let code = Secret::new(text.split_whitespace().collect::<String>());
    let sound = code.expose().len() == 6 && code.expose().bytes().all(|byte| byte.is_ascii_digit());
    sound.then_some(code)
}

pub async fn code(resolver: &Resolver, plan: &Plan, mfa: &Mfa) -> Result<Secret> {
    let (codes, step) = (&resolver.codes, plan.key());
    let offered = codes.offered.borrow_mut().remove(&step);
    if let Some(offered) = offered {
        codes.unattended.borrow_mut().remove(&step);
        return match digits(offered.expose()) {
            None => Err(needs_code(mfa, step, "an MFA code has six digits")),
            Some(code) if codes.spend(&mfa.serial, &code) => Ok(code),
            Some(_) => {
                Err(needs_code(mfa, step, "that MFA code was already used; wait for the next"))
            }
        };
    }
    let Some(command) = &mfa.process.0 else {
        return Err(needs_code(mfa, step, &format!("it needs an MFA code from {}", mfa.serial)));
    };
    // A person can still type a code when the process gives none, so its failures name the need.
    let or_ask = |problem: Problem| Problem { need: needs_code(mfa, step, "").need, ..problem };
    let output =
        process::run(resolver, Some(plan), "mfa_process", command, &[]).await.map_err(or_ask)?;
    let failed = |why| or_ask(Problem::failed(format!("mfa_process {why}"), "try again in 30 s"));
    let code = digits(&String::from_utf8_lossy(&output))
        .ok_or_else(|| failed("did not print six digits"))?;
    if codes.spend(&mfa.serial, &code) {
        *codes.unattended.borrow_mut().entry(step).or_default() += 1;
        Ok(code)
    } else {
        Err(failed("gave a code that was already used"))
    }
}

/// Turns STS's refusal of a code into a request for a new one.
pub fn if_wrong(codes: &Codes, problem: Problem, step: Key, mfa: &Mfa) -> Problem {
    // AWS has no code of its own for this.
    let is_about_mfa =
        |said: &&String| said.to_ascii_lowercase().contains("multifactorauthentication");
    let Some(why) = problem.refusal.as_ref().map(|it| &it.said).filter(is_about_mfa) else {
        return problem;
    };
    let wrong =
        needs_code(mfa, step, &format!("AWS refused the MFA code for {}: {why}", mfa.serial));
    match codes.unattended.borrow().get(&step) {
        // The code may have turned over on its way, so the process is run again.
        Some(..WRONG_CODES) => Problem { kind: Kind::Failed, ..wrong },
        _ => wrong,
    }
}
