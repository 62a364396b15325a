//! Tests of the client against servers on the loopback interface.

use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

/// Only a test that fails waits this long.
const DEADLINE: Duration = Duration::from_secs(60);
const BODY: &str = "the body";

struct Server {
    listener: TcpListener,
    url: Url,
}

impl Server {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        Self {
            listener,
            url: url.parse().unwrap(),
        }
    }

    /// Accepts a connection, and reads its first request.
    async fn accept(&self) -> (TcpStream, String) {
        let (mut socket, _) = within_deadline(self.listener.accept()).await.unwrap();
        let request = read_request(&mut socket).await;
        (socket, request)
    }
}

async fn within_deadline<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, work).await.unwrap()
}

async fn read_request(socket: &mut TcpStream) -> String {
    let mut request = Vec::new();
    while !request.ends_with(BODY.as_bytes()) {
        let count = within_deadline(socket.read_buf(&mut request)).await;
        assert_ne!(count.unwrap(), 0, "the client closed the connection");
    }
    String::from_utf8(request).unwrap()
}

async fn answer(socket: &mut TcpStream) {
    let response = b"HTTP/1.1 204 No Content\r\n\r\n";
    socket.write_all(response).await.unwrap();
}

fn post(client: &Client, url: &Url) -> tokio::task::JoinHandle<Result<Response, Error>> {
    let target = client.to(url.clone());
    tokio::spawn(async move {
        let headers = header::HeaderMap::new();
        target.post(headers, BODY.into(), DEADLINE).await
    })
}

fn client(connections: usize) -> Client {
    Client::new(&Trust::default(), &KeepAlive::new(connections)).unwrap()
}

#[tokio::test]
async fn a_connection_is_kept_open_while_more_hosts_hang_than_there_are_permits() {
    let client = client(4);
    let mut hanging = Vec::new();
    for _ in 0..8 {
        let server = Server::start().await;
        post(&client, &server.url);
        hanging.push(server.accept().await);
    }

    // The first answer earns the permit, and the second request opens the connection to keep.
    let healthy = Server::start().await;
    let mut sockets = Vec::new();
    for _ in 0..2 {
        let request = post(&client, &healthy.url);
        let (mut socket, _) = healthy.accept().await;
        answer(&mut socket).await;
        request.await.unwrap().unwrap();
        sockets.push(socket);
    }
    post(&client, &healthy.url);
    read_request(&mut sockets[1]).await;
}

#[tokio::test]
async fn a_request_that_is_given_up_leaves_neither_its_socket_nor_its_permit() {
    let client = client(1);
    let hanging = Server::start().await;
    let request = post(&client, &hanging.url);
    let (mut socket, _) = hanging.accept().await;

    request.abort();
    let count = within_deadline(socket.read(&mut [0])).await;
    assert_eq!(count.unwrap(), 0);

    let other_host = HostId::new(client.id, &Server::start().await.url);
    let usage = client.keep_alive.begin(other_host, Outcome::Closed);
    assert_eq!(usage.pool(), Some(Pool::Lasting));
}

#[tokio::test]
async fn a_request_that_waits_for_its_answer_no_longer_holds_its_body() {
    let server = Server::start().await;
    let body = Bytes::from(BODY.as_bytes().to_vec());
    let mut request = reqwest::Request::new(Method::POST, server.url.clone());
    *request.body_mut() = Some(freed_once_sent(body.clone()));
    tokio::spawn(client(1).lasting.execute(request));

    let (_socket, request) = server.accept().await;
    assert!(body.is_unique());
    assert!(request.contains("content-length: 8\r\n"), "{request}");
}

/// `localhost` is in `/etc/hosts`, so no name server is asked.
#[tokio::test]
async fn a_name_is_dialled_only_if_its_address_is_within_reach() {
    let server = Server::start().await;
    let mut url = server.url.clone();
    url.set_host(Some("localhost")).unwrap();
    let keep_alive = KeepAlive::new(1);
    let mut reach = Reach::default();

    let guarded = Client::within(&reach, &keep_alive).unwrap();
    let error = post(&guarded, &url).await.unwrap().err().unwrap();
    let expected = format!("could not connect: {}", Error::OutOfReach);
    assert_eq!(error.to_string(), expected);

    reach.allow("127.0.0.1").unwrap();
    let request = post(&Client::within(&reach, &keep_alive).unwrap(), &url);
    answer(&mut server.accept().await.0).await;
    let response = request.await.unwrap().unwrap();
    assert_eq!(response.status, StatusCode::NO_CONTENT);
}
