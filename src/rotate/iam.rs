//! A user's own access keys, at IAM.

use aws_sdk_iam::Client;
use aws_sdk_iam::types::StatusType;

use crate::model::step::Upstream;
use crate::model::{Credentials, Result, Secret, Time};
use crate::resolve::Resolver;
use crate::resolve::aws::{self, Tries};

const IAM: &str = "IAM";

pub struct Iam<'a> {
    pub resolver: &'a Resolver,
    pub upstream: &'a Upstream,
    /// Any region of the partition.
    pub region: &'a str,
    pub signer: &'a Credentials,
    /// A session has to name its user. Only the root user has no name.
    pub user: Option<String>,
}

pub struct IamKey {
    pub id: Secret,
    pub made: Time,
    pub is_active: bool,
}

impl Iam<'_> {
    async fn client(&self, tries: Tries) -> Result<Client> {
        let config =
            aws::config(self.resolver, self.upstream, self.region, tries, Some(self.signer));
        Ok(Client::new(&config.await?))
    }

    /// By IAM's clock, once it has answered.
    pub fn now(&self) -> Time {
        self.resolver.http.clock_of(self.upstream).time()
    }

    /// A user has at most two, so there is one page.
    pub async fn list(&self) -> Result<Vec<IamKey>> {
        let request = self.client(Tries::Three).await?.list_access_keys();
        let reply = request.set_user_name(self.user.clone()).send().await;
        let reply =
            reply.map_err(|it| aws::problem(IAM, "ListAccessKeys", &it, self.signer.secrets()))?;
        let listed = reply.access_key_metadata.into_iter().map(|key| {
            Some(IamKey {
                id: Secret::new(key.access_key_id?),
                made: Time::from_seconds(key.create_date?.secs()),
                is_active: key.status == Some(StatusType::Active),
            })
        });
        listed.collect::<Option<_>>().ok_or_else(|| aws::incomplete(IAM))
    }

    /// Tried once, since a reply that is lost has made a key all the same.
    pub async fn create(&self) -> Result<Credentials> {
        let request = self.client(Tries::One).await?.create_access_key();
        let reply = request.set_user_name(self.user.clone()).send().await;
        let reply =
            reply.map_err(|it| aws::problem(IAM, "CreateAccessKey", &it, self.signer.secrets()))?;
        // They go into the user's file.
        let is_word =
            |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
        let key = reply
            .access_key
            .filter(|it| is_word(&it.access_key_id) && is_word(&it.secret_access_key));
        let key = key.ok_or_else(|| aws::incomplete(IAM))?;
        Ok(Credentials::new(&key.access_key_id, Secret::new(key.secret_access_key).expose(), None))
    }

    /// One that is gone already is fine.
    pub async fn delete(&self, id: &Secret) -> Result<()> {
        let request =
            self.client(Tries::Three).await?.delete_access_key().access_key_id(id.expose());
        match request.set_user_name(self.user.clone()).send().await {
            Err(error)
                if !error.as_service_error().is_some_and(|it| it.is_no_such_entity_exception()) =>
            {
                Err(aws::problem(IAM, "DeleteAccessKey", &error, self.signer.secrets()))
            }
            _ => Ok(()),
        }
    }

    /// False too where IAM will not say.
    pub async fn is_unused(&self, id: &Secret) -> Result<bool> {
        let request = self.client(Tries::Three).await?.get_access_key_last_used();
        let reply = request.access_key_id(id.expose()).send().await;
        Ok(reply.is_ok_and(|it| it.access_key_last_used.and_then(|it| it.last_used_date).is_none()))
    }
}
