//! Who may do what: the CA, callers and their keys, enrolment, and administration.

mod admin;
mod authority;
mod caller;
mod enroll;
mod own_profile;
mod retired;
mod throttle;

pub use self::admin::{AdminService, random_id};
pub use self::authority::{Authority, AuthorityFiles};
pub use self::caller::{Caller, Verifier};
pub use self::enroll::EnrollmentService;
pub use self::own_profile::{ADMIN_PROFILE, write_admin_profile};
pub use self::retired::{RetiredKeys, watch_retired_keys};
